"""The contents of any file of arrays as one kind of tree, whose arrays are read when asked for."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from xlsim.io.text import format_bytes

MAX_STREAMED_BYTES = 1e12  # .npy, NetCDF and HDF5, which MATLAB 7.3 is, are read in parts
MAX_LOADED_BYTES = 2e9  # .npz and older MATLAB files can only be read whole

_NETCDF_FILL_VALUE = 9.969209968386869e36

Index = tuple[Any, ...]  # a slice for each axis; one may be an ascending array instead


@dataclasses.dataclass(frozen=True)
class LazyArray:
    """An array, of which `read` fetches a part.

    Attributes:
        is_matlab: Whether last axes of length 1 have been left out.
        axis_names: Those that the file gives its first axes, if any.
        unit: The one that the file gives its numbers, if any.
    """

    shape: tuple[int, ...]
    read: Callable[[Index], np.ndarray]
    is_matlab: bool = False
    axis_names: tuple[str, ...] = ()
    unit: str = ""


@dataclasses.dataclass(frozen=True)
class CellArray:
    """A cell array or an array of structs. `get` counts its entries in MATLAB's order, from 0."""

    shape: tuple[int, ...]
    get: Callable[[int], "Node"]

    @classmethod
    def squeezed(cls, shape: tuple[int, ...], get: Callable[[int], "Node"]) -> "CellArray":
        """One without axes of length 1: MATLAB stores a list as 1 x N."""
        return cls(tuple(size for size in shape if size != 1), get)


@dataclasses.dataclass(frozen=True)
class Unreadable:
    """Something that is no array of numbers, or too large a one, and what to call it."""

    description: str
    is_too_large: bool = False


Group = dict[str, Callable[[], Any]]  # a struct or a group: a function gives each member's node
Node = LazyArray | CellArray | Group | Unreadable


def unless_numbers(dtype: np.dtype) -> Unreadable | None:
    """Say what an array holds, unless it is numbers."""
    if dtype.hasobject:
        return Unreadable("Python objects, which are never unpickled; save one plain array")
    return None if dtype.kind in "cfiu" else Unreadable(f"values of type {dtype}")


def unless_loadable(size: float) -> Unreadable | None:
    """Say that so many bytes are too many to load at once, unless they are not."""
    if size <= MAX_LOADED_BYTES:
        return None
    return Unreadable(
        f"too much: it unpacks to {format_bytes(size)} and the limit is "
        f"{format_bytes(MAX_LOADED_BYTES)}; save it as .npy or HDF5, or with MATLAB's -v7.3, "
        "which are read in parts",
        is_too_large=True,
    )


def loaded_whole(
    shape: tuple[int, ...], item_bytes: int, load: Callable[[], np.ndarray], is_matlab: bool = False
) -> Node:
    """Return an array that is loaded whole when a part is first asked for."""
    loaded = functools.cache(load)
    too_large = unless_loadable(math.prod(shape) * item_bytes)
    return too_large or LazyArray(shape, lambda index: loaded()[index], is_matlab)


def unwritten_as_nan(values: np.ndarray) -> np.ndarray:
    """Replace the number that NetCDF leaves in entries that were never written."""
    if values.dtype.kind != "f" or values.dtype.itemsize < 4:
        return values
    return np.where(values == _NETCDF_FILL_VALUE, np.nan, values)
