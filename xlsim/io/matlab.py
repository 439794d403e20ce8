"""A MATLAB file from before version 7.3 as a tree."""

import functools
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from xlsim.io import tree
from xlsim.io.tree import CellArray, Group, LazyArray, Node, Unreadable

_HEADER_BYTES = 128
_COMPRESSED = 15  # the type in the tag of a compressed variable


def matlab_root(path: Path) -> Group:
    """Return the variables of a file. Each is loaded when it is first needed."""
    try:
        variables = _list_variables(path)
    except (scipy.io.matlab.MatReadError, ValueError) as error:
        raise ValueError(f"not a MATLAB file: {error}") from None
    return {
        name: functools.cache(functools.partial(_variable, path, name, shape, matlab_class))
        for name, shape, matlab_class in variables
        if not name.startswith("__")
    }


def _list_variables(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """SciPy cannot list a string or a table, so those are left out."""
    with suppress(TypeError):
        return scipy.io.whosmat(path)
    variables = []
    with path.open("rb") as file:
        for _, file_of_one in scipy.io.matlab.varmats_from_mat(file):
            with suppress(TypeError):
                variables += scipy.io.whosmat(file_of_one)
    return variables


def _variable(path: Path, name: str, shape: tuple[int, ...], matlab_class: str) -> Node:
    def load() -> Any:
        return scipy.io.loadmat(path, variable_names=[name])[name]

    if matlab_class in ("struct", "cell"):
        return tree.unless_loadable(max(_unpacked_sizes(path))) or _loaded(load())
    if matlab_class in ("single", "double") or "int" in matlab_class:
        item_bytes = 16 if matlab_class == "double" else 8  # it may be complex
        return tree.loaded_whole(shape, item_bytes, load, is_matlab=True)
    return Unreadable(f"a MATLAB {matlab_class}")


def _unpacked_sizes(path: Path) -> Iterator[int]:
    """Yield the bytes of each variable, as the tag before it states them: a type and a size."""
    with path.open("rb") as file:
        is_little_endian = file.read(_HEADER_BYTES).endswith(b"IM")
        tag = struct.Struct("<II" if is_little_endian else ">II")
        while len(head := file.read(tag.size)) == tag.size:
            data_type, stored_size = tag.unpack(head)
            start = file.tell()
            if data_type == _COMPRESSED:  # the variable's own tag is the first thing inside
                head = zlib.decompressobj().decompress(file.read(min(stored_size, 4096)), tag.size)
            _, size = tag.unpack(head)
            yield size
            file.seek(start + stored_size)


def _loaded(value: Any) -> Node:
    """Return the node of what SciPy has made of a MATLAB value."""
    if type(value) is not np.ndarray:
        return Unreadable("a sparse matrix or a MATLAB object")
    fields = value.dtype.names
    if fields and value.size == 1:
        return {name: functools.partial(_loaded, value.flat[0][name]) for name in fields}
    if not value.dtype.hasobject:
        other = tree.unless_numbers(value.dtype)
        return other or LazyArray(value.shape, value.__getitem__, is_matlab=True)
    entries = value.ravel(order="F")

    def entry(number: int) -> Node:
        return _loaded(entries[number : number + 1] if fields else entries[number])

    return CellArray.squeezed(value.shape, entry)
