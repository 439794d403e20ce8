"""Readers for what users write or bring: YAML, numbers with units, positions and channels."""
