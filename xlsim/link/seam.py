"""Sionna, for the blocks of this package. Importing it fails with the cure if none fits."""

from xlsim.core import sionna

phy = sionna.load("xlsim.link")
