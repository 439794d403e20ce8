"""Keep Sionna's blocks from rounding positions."""

from typing import Any

import numpy as np


class KeepsRealArguments:
    """For a Sionna block whose real arguments need all their 64 bits.

    Sionna casts every argument to the block's precision. In float32 a position on a map is then
    wrong by up to 25 cm. Sionna has no public switch for this, so the method that casts is
    replaced, under its name in each version. Complex arguments are still cast.
    """

    def _convert(self, value: Any) -> Any:  # Sionna 2
        return value if _is_double(value) else super()._convert(value)  # type: ignore[misc]

    def _convert_to_tensor(self, value: Any) -> Any:  # Sionna 1
        if _is_double(value):
            return value
        return super()._convert_to_tensor(value)  # type: ignore[misc]


def _is_double(value: Any) -> bool:
    return isinstance(value, float | np.float64) or "float64" in str(getattr(value, "dtype", ""))
