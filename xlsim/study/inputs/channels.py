"""Channels from .npy, .npz and MATLAB files. Nothing is unpickled."""

import functools
import math
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

import xlsim
from xlsim.channel.agreement import to_our_order
from xlsim.core.checks import doubt, suggest
from xlsim.study.config.text import check_file, format_bytes

MAX_STREAMED_BYTES = 1e12  # .npy and MATLAB 7.3 are read a few drops at a time
MAX_LOADED_BYTES = 2e9  # .npz and older MATLAB files can only be read whole
_BLOCK_ENTRIES = 2**22
_DAMAGE = (OSError, EOFError, zipfile.BadZipFile, zlib.error, IndexError, KeyError, TypeError)


class StoredChannel:
    """A stored channel, delivered as `[drops, users, elements]` in xlsim's element order.

    Args:
        path: A .npy, .npz or .mat file.
        array: The array that the channel belongs to.
        axes: What each axis of the stored array counts: drop, user, antenna, or horizontal and
            vertical in place of antenna. An axis of length 1 may be called other.
        antenna_order: How an antenna axis counts: xlsim, vertical_first or sionna.
        variable: The array's name, if the file holds several.
        conjugate: Whether the file follows `y = h^H x`.

    Raises:
        ValueError: The file is damaged, too large, or does not fit `axes` and `array`.
    """

    def __init__(
        self,
        path: Path,
        array: "xlsim.URA",
        axes: Sequence[str],
        antenna_order: str | None = None,
        variable: str | None = None,
        conjugate: bool = False,
    ) -> None:
        self.path, self.array, self.axes = path, array, list(axes)
        self.antenna_order, self.conjugate = antenna_order, conjugate
        check_file(path, MAX_STREAMED_BYTES)
        with self._explained():
            shape, self._read = _open(path, variable)
            self._stored_axes = len(shape)
            if path.suffix.lower() == ".mat":  # MATLAB leaves out trailing axes of length 1
                shape += (1,) * (len(axes) - len(shape))
            self._check_shape(shape)
        self._shape = shape
        sizes = dict(zip(axes, shape, strict=True))
        self.num_drops, self.num_users = sizes.get("drop", 1), sizes["user"]

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return the drops from `start` up to `stop`, complex `[drops, users, elements]`."""
        index = [slice(start, stop) if axis == "drop" else slice(None) for axis in self.axes]
        with self._explained():
            h = self._read(tuple(index[: self._stored_axes]))
        h = h.reshape(h.shape + (1,) * (len(self.axes) - h.ndim))
        order = ["other", "drop", "user", "antenna", "vertical", "horizontal"]
        h = h.transpose(np.argsort([order.index(axis) for axis in self.axes]))
        h = h.reshape(-1, self.num_users, self.array.num_elements)
        h = to_our_order(h, self.array, self.antenna_order)
        h = np.ascontiguousarray(h, dtype=np.result_type(h.dtype, np.complex64))
        return h.conj() if self.conjugate else h

    @functools.cached_property
    def mean_gain(self) -> float:
        """The mean of |h|^2. Entries that are not finite are refused on the way."""
        step = max(1, _BLOCK_ENTRIES // (self.num_users * self.array.num_elements))
        total, is_complex = 0.0, False
        for start in range(0, self.num_drops, step):
            h = self.read(start, start + step)
            if not np.isfinite(h).all():
                drop, user, _ = np.argwhere(~np.isfinite(h))[0]
                raise ValueError(
                    f"{self.path}: NaN or infinity in drop {start + drop}, user {user} "
                    "(counting from 0)"
                )
            total += float(np.square(np.abs(h), dtype=np.float64).sum())
            is_complex = is_complex or bool(h.imag.any())
        if not is_complex:
            doubt(f"{self.path}: the channel is purely real; was its phase lost?")
        return total / math.prod(self._shape)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        described = f"the shape {shape} does not fit axes [{', '.join(self.axes)}]"
        if len(shape) != len(self.axes) or 0 in shape:
            raise ValueError(f"{described}: expected {len(self.axes)} axes, none empty")
        wanted = {
            "antenna": self.array.num_elements,
            "horizontal": self.array.num_horizontal,
            "vertical": self.array.num_vertical,
            "other": 1,
        }
        for axis, size in zip(self.axes, shape, strict=True):
            if size != wanted.get(axis, size):
                raise ValueError(
                    f"{described} and a {self.array.num_horizontal} x {self.array.num_vertical} "
                    f"array: the {axis} axis has length {size}, expected {wanted[axis]}"
                )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.path}: {error}") from None
        except _DAMAGE as error:
            raise ValueError(f"{self.path}: the file cannot be read: {error}") from None


# The shape of a stored array, and a function from an index to that part of it.
_Stored = tuple[tuple[int, ...], Callable[[tuple[slice, ...]], np.ndarray]]


def _open(path: Path, variable: str | None) -> _Stored:
    import h5py

    suffix = path.suffix.lower()
    if suffix == ".npy":
        if variable is not None:
            raise ValueError(f"a .npy file has no variables, so none called {variable!r}")
        return _open_npy(path)
    if suffix == ".npz":
        return _open_npz(path, variable)
    if suffix == ".mat":
        return _open_hdf5(path, variable) if h5py.is_hdf5(path) else _open_mat(path, variable)
    raise ValueError(f"a channel file must end in .npy, .npz or .mat, not {suffix!r}")


def _open_npy(path: Path) -> _Stored:
    with path.open("rb") as file:
        shape, _ = _npy_header(file)
    # Mapped anew each time, so that pages already read do not pile up in memory.
    return shape, lambda index: np.array(np.load(path, mmap_mode="r", allow_pickle=False)[index])


def _open_npz(path: Path, variable: str | None) -> _Stored:
    with zipfile.ZipFile(path) as archive:
        name = _choose(variable, [name.removesuffix(".npy") for name in archive.namelist()])
        with archive.open(f"{name}.npy") as file:
            shape, dtype = _npy_header(file)
            _check_loadable(shape, dtype.itemsize)
            file.seek(0)
            return shape, np.lib.format.read_array(file, allow_pickle=False).__getitem__


def _open_mat(path: Path, variable: str | None) -> _Stored:
    import scipy.io

    try:
        contents = {name: (shape, kind) for name, shape, kind in _list_mat(path)}
    except (scipy.io.matlab.MatReadError, ValueError) as error:
        raise ValueError(f"not a MATLAB file: {error}") from None
    name = _choose(variable, list(contents))
    shape, kind = contents[name]
    if kind not in ("single", "double"):
        raise ValueError(f"{name!r} is a MATLAB {kind}; expected a single or double array")
    _check_loadable(shape, 8 if kind == "single" else 16)
    return shape, scipy.io.loadmat(path, variable_names=[name])[name].__getitem__


def _list_mat(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """Return the arrays in a file. SciPy cannot list a string or a table, so those are left out."""
    import scipy.io

    try:
        found = scipy.io.whosmat(path)
    except TypeError:
        found = []
        with path.open("rb") as file:
            for _, alone in scipy.io.matlab.varmats_from_mat(file):
                with suppress(TypeError):
                    found += scipy.io.whosmat(alone)
    return [entry for entry in found if not entry[0].startswith("__")]


def _open_hdf5(path: Path, variable: str | None) -> _Stored:
    """Open MATLAB 7.3, which stores the axes reversed and complex numbers as pairs."""
    import h5py

    with h5py.File(path, "r") as file:
        name = _choose(variable, [name for name in file if not name.startswith("#")])
        data = file[name]
        if not isinstance(data, h5py.Dataset) or not (
            data.dtype.kind in "fc" or data.dtype.names == ("real", "imag")
        ):
            raise ValueError(f"{name!r} is not a single or double array")
        shape = data.shape[::-1]
        if data.nbytes > MAX_STREAMED_BYTES:
            raise ValueError(
                f"{name!r} has {format_bytes(data.nbytes)}; "
                f"the limit is {format_bytes(MAX_STREAMED_BYTES)}"
            )

    def read(index: tuple[slice, ...]) -> np.ndarray:
        with h5py.File(path, "r") as file:
            part = file[name][index[::-1]].T
        return part["real"] + 1j * part["imag"] if part.dtype.names else part

    return shape, read


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    npy = np.lib.format
    is_first_version = npy.read_magic(file) == (1, 0)
    read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.kind not in "cfi":
        reason = "Python objects, which are never unpickled" if dtype.hasobject else str(dtype)
        raise ValueError(f"expected complex numbers, but the array holds {reason}")
    return shape, dtype


def _choose(variable: str | None, names: list[str]) -> str:
    if variable is None and len(names) != 1:
        raise ValueError(f"the file holds the arrays {names}; name one as channel.variable")
    if variable is not None and variable not in names:
        raise ValueError(f"no variable {variable!r}; {suggest(variable, names)}")
    return variable or names[0]


def _check_loadable(shape: tuple[int, ...], item_bytes: int) -> None:
    size = math.prod(shape) * item_bytes
    if size > MAX_LOADED_BYTES:
        raise ValueError(
            f"the array unpacks to {format_bytes(size)} and the limit is "
            f"{format_bytes(MAX_LOADED_BYTES)}; save it as .npy or with MATLAB's -v7.3, "
            "which are read in parts"
        )
