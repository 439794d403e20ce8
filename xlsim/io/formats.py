"""NumPy, MATLAB, Octave and HDF5 files as one kind of tree, read lazily. Nothing is unpickled."""

import dataclasses
import functools
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from xlsim.io.text import format_bytes

SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")
MAX_STREAMED_BYTES = 1e12  # .npy and HDF5, which MATLAB 7.3 is, are read in parts
MAX_LOADED_BYTES = 2e9  # .npz and older MATLAB files can only be read whole

Index = tuple[Any, ...]  # a slice for each axis; one may be an ascending array instead


@dataclasses.dataclass(frozen=True)
class Numbers:
    """An array, of which `read` fetches a part.

    Attributes:
        is_matlab: Whether last axes of length 1 have been left out.
        is_streamed: Whether reading a small part is quick.
    """

    shape: tuple[int, ...]
    read: Callable[[Index], np.ndarray]
    is_matlab: bool = False
    is_streamed: bool = True


@dataclasses.dataclass(frozen=True)
class Cells:
    """A cell array or an array of structs. `get` counts its entries as MATLAB does, from 0."""

    shape: tuple[int, ...]
    get: Callable[[int], "Node"]


# A struct or group gives its members when asked. A text says what else something is.
Node = Numbers | Cells | dict[str, Callable[[], Any]] | str


def is_hdf5(path: Path) -> bool:
    import h5py

    return bool(h5py.is_hdf5(path))


@contextmanager
def opened(path: Path) -> Iterator[Node]:
    """Yield the root of a file. Only that of an HDF5 file ends with the context."""
    if (suffix := path.suffix.lower()) not in SUFFIXES:
        raise ValueError(f"the name must end in {', '.join(SUFFIXES)}, not {suffix!r}")
    with path.open("rb") as file:
        start = file.read(64)
    if start.startswith((b"# Created by Octave", b"# name:", b"Octave-1-")):
        kind = "binary" if start.startswith(b"Octave") else "text"
        raise ValueError(f"this is Octave's {kind} format; save it again with save -v7")
    if suffix == ".npy":
        yield _npy(path)
    elif suffix == ".npz":
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        yield {x.removesuffix(".npy"): functools.partial(_npz_member, path, x) for x in names}
    elif suffix == ".mat" and not is_hdf5(path):
        yield _mat(path)
    else:
        import h5py

        with h5py.File(path, "r") as file:
            yield _hdf5(file, start.startswith(b"MATLAB"))


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    npy = np.lib.format
    is_first_version = npy.read_magic(file) == (1, 0)
    read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _not_numbers(dtype: np.dtype) -> str | None:
    if dtype.hasobject:
        return "Python objects, which are never unpickled; save one plain array"
    return None if dtype.kind in "cfiu" else f"values of type {dtype}"


def _npy(path: Path) -> Node:
    def read(index: Index) -> np.ndarray:
        # Mapped anew each time, so that pages already read do not pile up in memory.
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[index])

    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
    return _not_numbers(dtype) or Numbers(shape, read)


def _npz_member(path: Path, name: str) -> Node:
    def load() -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(name) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with zipfile.ZipFile(path) as archive, archive.open(name) as file:
        shape, dtype = _npy_header(file)
    return _not_numbers(dtype) or _whole(shape, dtype.itemsize, load, is_matlab=False)


def _whole(shape: tuple[int, ...], item_bytes: int, load: Any, is_matlab: bool) -> Node:
    """An array that is loaded whole when a part is first asked for."""
    loaded = functools.cache(load)
    too_large = _too_large(math.prod(shape) * item_bytes)
    return too_large or Numbers(shape, lambda index: loaded()[index], is_matlab, False)


def _too_large(size: float) -> str | None:
    if size <= MAX_LOADED_BYTES:
        return None
    return (
        f"too much: it unpacks to {format_bytes(size)} and the limit is "
        f"{format_bytes(MAX_LOADED_BYTES)}; save it as .npy or HDF5, or with MATLAB's -v7.3, "
        "which are read in parts"
    )


def _mat(path: Path) -> Node:
    import scipy.io

    def member(name: str, shape: tuple[int, ...], kind: str) -> Node:
        def load() -> Any:
            return scipy.io.loadmat(path, variable_names=[name])[name]

        if kind in ("struct", "cell"):
            return _too_large(max(_unpacked_sizes(path))) or _loaded(load())
        if kind in ("single", "double") or "int" in kind:
            return _whole(shape, 16 if kind == "double" else 8, load, is_matlab=True)
        return f"a MATLAB {kind}"

    try:
        return {x[0]: functools.cache(functools.partial(member, *x)) for x in _list_mat(path)}
    except (scipy.io.matlab.MatReadError, ValueError) as error:
        raise ValueError(f"not a MATLAB file: {error}") from None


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


def _unpacked_sizes(path: Path) -> Iterator[int]:
    """Yield the bytes of each variable in a MAT file of version 5, as its tag states them."""
    compressed = 15
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(128).endswith(b"IM") else ">II")
        while len(head := file.read(tag.size)) == tag.size:
            (kind, size), start = tag.unpack(head), file.tell()
            if kind == compressed:
                head = zlib.decompressobj().decompress(file.read(min(size, 4096)), tag.size)
            yield tag.unpack(head)[1]
            file.seek(start + size)


def _loaded(value: Any) -> Node:
    """What SciPy has made of a MATLAB value."""
    if type(value) is not np.ndarray:
        return "a sparse matrix or a MATLAB object"
    if value.dtype.names and value.size == 1:
        return {x: functools.partial(_loaded, value.flat[0][x]) for x in value.dtype.names}
    if value.dtype.hasobject:
        flat = value.ravel(order="F")
        return _cells(
            value.shape, lambda i: _loaded(flat[i : i + 1] if flat.dtype.names else flat[i])
        )
    return _not_numbers(value.dtype) or Numbers(value.shape, value.__getitem__, is_matlab=True)


def _cells(shape: tuple[int, ...], get: Callable[[int], Node]) -> Cells:
    return Cells(tuple(size for size in shape if size != 1), get)


def _hdf5(item: Any, is_matlab: bool) -> Node:
    """MATLAB and Octave store the axes reversed, and all store complex numbers as pairs."""
    import h5py

    if isinstance(item, h5py.Dataset):
        if h5py.check_ref_dtype(item.dtype):
            links = item[()].ravel()
            return _cells(item.shape[::-1], lambda i: _hdf5(item.file[links[i]], is_matlab))
        return _dataset(item, is_matlab)
    if "OCTAVE_NEW_FORMAT" in item.attrs:
        value = item["value"]
        if item["type"][()] == b"cell":
            names = sorted(name for name in value if name.startswith("_"))
            return _cells(tuple(value["dims"][()][::-1]), lambda i: _hdf5(value[names[i]], True))
        return _hdf5(value, True)
    # A link into another file would hide that file from the folder's identity.
    inside = [x for x in item if not isinstance(item.get(x, getlink=True), h5py.ExternalLink)]
    return {x: lambda x=x: _hdf5(item[x], is_matlab) for x in inside if x[0] != "#"}  # type: ignore[misc]


def _dataset(data: Any, is_matlab: bool) -> Node:
    parts, order = data.dtype.names, -1 if is_matlab else 1
    is_pair = [x[0].lower() for x in parts or ()] == ["r", "i"]
    if data.is_virtual or data.external:
        return "data that lie in other files; copy them into this one"
    if data.attrs.get("MATLAB_class") in (b"char", b"logical", b"string", b"table"):
        return f"a MATLAB {data.attrs['MATLAB_class'].decode()}"
    if not is_pair and (other := "text" if data.dtype.hasobject else _not_numbers(data.dtype)):
        return other
    if data.nbytes > MAX_STREAMED_BYTES:
        return f"{format_bytes(data.nbytes)}, and the limit is {format_bytes(MAX_STREAMED_BYTES)}"

    def read(index: Index) -> np.ndarray:
        part = np.asarray(data[index[::order]])
        part = part.T if is_matlab else part
        return part[parts[0]] + 1j * part[parts[1]] if is_pair else part

    is_empty = "MATLAB_empty" in data.attrs or "OCTAVE_EMPTY_MATRIX" in data.attrs
    return Numbers((0,) if is_empty or data.shape is None else data.shape[::order], read, is_matlab)
