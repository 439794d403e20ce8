"""One part of each kind, as a user would write it: with NumPy or Keras and public names alone."""

from typing import Annotated

import keras
import numpy as np

import xlsim


class Ring(xlsim.Users):
    def __init__(self, radius: Annotated[float, xlsim.Number("m", above=0)] = 20.0, **kwargs):
        super().__init__(**kwargs)
        self.radius = radius

    def place(self, draws):
        angle = xlsim.to_numpy(draws.uniform("angle", (self.num_users,), -1, 1))
        return self.radius * np.stack([np.cos(angle), np.sin(angle), 0.2 * angle], -1)


class Rayleigh(xlsim.Channel):
    def propagate(self, positions, draws):
        return draws.complex_normal("noise", (positions.shape[1], self.array.num_elements))


class Spherical(xlsim.Channel):
    def propagate(self, positions):
        offsets = xlsim.to_numpy(positions)[:, :, None] - self.array.positions
        return np.exp(-2j * np.pi * np.linalg.norm(offsets, axis=-1) / self.array.wavelength)


class Noisy(xlsim.Estimator):
    def __init__(self, level: float = 0.3, **kwargs):
        super().__init__(**kwargs)
        self.level = level

    def estimate(self, h, draws):
        return h + self.level * draws.complex_normal("noise", tuple(h.shape[1:]))


class Halves(xlsim.Scheduler):
    def group(self, positions):
        return positions[..., 2] > 0


class Louder(xlsim.PowerRule):
    def allocate(self, gains):
        return np.arange(1, gains.shape[1] + 1)


class Matched(xlsim.Precoder):
    def precode(self, h):
        return keras.ops.conjugate(keras.ops.swapaxes(h, 1, 2))


class RowAndColumn(xlsim.Precoder):
    def __init__(self, array, **kwargs):
        super().__init__(**kwargs)
        self.array = array

    def design(self, h, context):
        shape = (-1, h.shape[1], self.array.num_vertical, self.array.num_horizontal)
        grid = keras.ops.conjugate(keras.ops.reshape(h, shape))
        return xlsim.KroneckerBeams(vertical=grid[:, :, None, :, 0], horizontal=3 * grid[:, :, :1])
