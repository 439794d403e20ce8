"""One array of a file, found by a name such as S.H, rays{2}.user.channel or run_*/h.

A cell array, an array of structs or a `*` on the way stands for many arrays. They are stacked along
new last axes, the innermost first.
"""

import dataclasses
import fnmatch
import math
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from xlsim.core.checks import suggest
from xlsim.io import formats
from xlsim.io.formats import Cells, Index, Node, Numbers
from xlsim.io.text import check_file

_DAMAGE = (OSError, EOFError, LookupError, TypeError, zipfile.BadZipFile, zlib.error, struct.error)
_MOST_LISTED = 12
_DEEPEST = 16


class StoredArray:
    """An array in a .npy, .npz, .mat or HDF5 file.

    Args:
        variable: Its name. None if the file holds only one.
        ndim: The axes that it should have. MATLAB leaves out last axes of length 1.
        ragged: An axis along which stacked arrays may differ. They are padded with zeros.

    Raises:
        ValueError: With the file's name, if it is damaged or too large, or has no such array.
    """

    def __init__(
        self, path: Path, variable: str | None, ndim: int = 0, ragged: int | None = None
    ) -> None:
        check_file(path, formats.MAX_STREAMED_BYTES)
        self.path, self._ndim, self._ragged = path, ndim, ragged
        with self.explained(), formats.opened(path) as root:
            self._variable = _only_array(root) if variable is None else variable
            self._found = self._find(root)
            self._is_reopened = formats.is_hdf5(path)  # so that no run keeps it locked
        self.shape, self.is_matlab = self._found.shape, self._found.is_matlab
        self.is_streamed = self._found.is_streamed

    def read(self, index: Index | None = None) -> np.ndarray:
        """Return all of it, or a part: a slice for each axis, or for one an ascending array."""
        index = index or (slice(None),) * len(self.shape)
        with self.explained():
            if not self._is_reopened:
                return self._found.read(index)
            with formats.opened(self.path) as root:
                return self._find(root).read(index)

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Put the file's name on any error within."""
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.path}: {error}") from None
        except _DAMAGE as error:
            raise ValueError(f"{self.path}: the file cannot be read: {error}") from None

    def _find(self, root: Node) -> Numbers:
        return self._follow(root, self._variable, "", self._ndim)

    def _follow(self, node: Node, rest: str, done: str, ndim: int) -> Numbers:
        """Go from a node along the `rest` of the name, to an array of `ndim` axes."""
        rest, what = rest.lstrip("./"), repr(done) if done else "the file"
        if isinstance(node, str):
            raise ValueError(f"expected numbers, but {what} holds {node}")
        if isinstance(node, Cells):
            if not (chosen := re.match(r"[{(](\d+)[})]", rest)):
                return self._stack(node, re.sub(r"^[{(]:[})]", "", rest), done, ndim)
            count = math.prod(node.shape)
            if not 1 <= int(chosen[1]) <= count:
                raise ValueError(f"{what} has the cells 1 to {count}, not {chosen[1]}")
            cell = node.get(int(chosen[1]) - 1)
            return self._follow(cell, rest[chosen.end() :], done + chosen[0], ndim)
        if isinstance(node, Numbers):
            if rest:
                raise ValueError(f"{what} is one array, so it has no variables and no {rest!r}")
            return _padded(node, ndim)
        rest = re.sub(r"^\(1\)\.", "", rest) or _only_array(node, done)
        whole = [x for x in node if re.match(rf"{re.escape(x)}($|[./{{(])", rest)]
        name = max(whole, key=len, default=re.split(r"[./{(]", rest)[0])
        rest, done = rest[len(name) :], f"{done}.{name}".lstrip(".")
        if name in node:
            return self._follow(node[name](), rest, done, ndim)
        if not (names := sorted(fnmatch.filter(node, name), key=_by_number)):
            raise ValueError(f"no variable {done!r}; {suggest(name, list(node)[:100])}")
        return self._stack(Cells((len(names),), lambda i: node[names[i]]()), rest, done, ndim)

    def _stack(self, cells: Cells, rest: str, done: str, ndim: int) -> Numbers:
        """The arrays of all cells as one. An empty cell counts as zeros."""

        def inner(number: int) -> Numbers:
            name = f"{done}{{{number + 1}}}"
            return self._follow(cells.get(number), rest, name, ndim - len(cells.shape))

        numbers = np.arange(math.prod(cells.shape)).reshape(cells.shape, order="F")
        filled = (x for x in map(inner, range(numbers.size)) if 0 not in x.shape)
        if (first := next(filled, None)) is None:
            raise ValueError(f"all cells of {done!r} are empty")
        own = len(first.shape)

        def read(index: Index) -> np.ndarray:
            chosen, parts = numbers[index[own:]], {}
            for place, number in np.ndenumerate(chosen):
                if 0 in (cell := inner(int(number))).shape:
                    continue
                if self._fixed(cell.shape) != self._fixed(first.shape):
                    raise ValueError(
                        f"cell {number + 1} of {done!r} has the shape {cell.shape}, and another "
                        f"{first.shape}; all need the same"
                    )
                parts[place] = cell.read(index[:own])
            like = list(parts.values()) or [first.read(index[:own])]
            shape = np.max([x.shape for x in like], axis=0)
            result = np.zeros((*shape, *chosen.shape), np.result_type(*{x.dtype for x in like}))
            for place, part in parts.items():
                result[(*map(slice, part.shape), *place)] = part
            return result

        return dataclasses.replace(first, shape=first.shape + cells.shape, read=read)

    def _fixed(self, shape: tuple[int, ...]) -> list[int]:
        return [size for axis, size in enumerate(shape) if axis != self._ragged]


def _padded(array: Numbers, ndim: int) -> Numbers:
    """Give a MATLAB array back its last axes of length 1, or take one that it has to have."""
    own = len(array.shape)
    if not array.is_matlab or own == ndim or ndim < 1 or set(array.shape[ndim:]) - {1}:
        return array

    def read(index: Index) -> np.ndarray:
        part = array.read((*index, slice(None))[:own])
        return part.reshape((part.shape + (1,) * ndim)[:ndim])

    return dataclasses.replace(array, shape=(array.shape + (1,) * ndim)[:ndim], read=read)


def _only_array(node: Node, done: str = "") -> str:
    """Return the name of the one array below a node."""
    if isinstance(node, dict) and len(node) == 1:
        return next(iter(node))
    if not isinstance(node, dict):
        return ""
    found = [name for name, _ in zip(_arrays(node, ""), range(_MOST_LISTED), strict=False)]
    if len(found) != 1:
        names = [f"{done}.{name}".lstrip(".") for name in found]
        more = " and others" * (len(found) == _MOST_LISTED)
        raise ValueError(f"the file holds the arrays {names}{more}; name one with the key variable")
    return found[0]


def _arrays(node: Node, name: str, depth: int = 0) -> Iterator[str]:
    """Yield the names of the arrays below a node, but for single numbers and all but one cell."""
    if depth > _DEEPEST:
        return
    if isinstance(node, dict):
        for key in sorted(node, key=_by_number):
            yield from _arrays(node[key](), f"{name}.{key}".lstrip("."), depth + 1)
    elif isinstance(node, Cells) and 0 not in node.shape:
        yield from _arrays(node.get(0), name, depth + 1)
    elif math.prod(node.shape) > 1 if isinstance(node, Numbers) else "limit is" in str(node):
        yield name


def _by_number(name: str) -> list[int | str]:
    """Sort run_2 before run_10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name))]
