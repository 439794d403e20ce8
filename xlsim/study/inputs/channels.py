"""Channels from a stored array, whatever its axes."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from xlsim.channel.agreement import to_our_order
from xlsim.core.checks import warn
from xlsim.geometry.base import AntennaArray
from xlsim.io.stored import StoredArray
from xlsim.study.config.file_keys import AXES, ChannelFile

_BLOCK_ENTRIES = 2**22
_ALL = slice(None)


class Survey(NamedTuple):
    """The mean of |h|^2 over the users that have a channel, and which do `[drops, users]`."""

    mean_gain: float
    is_lit: np.ndarray


class StoredChannel:
    """A stored channel, delivered as `[drops, subcarriers, users, elements]` in xlsim's order.

    Raises:
        ValueError: The file is damaged, too large, or does not fit its axes and the array.
    """

    def __init__(self, given: ChannelFile, array: AntennaArray) -> None:
        self.given, self.path, self.array = given, given.file, array
        self._axes = axes = list(given.axes or ())
        names = given.variable if isinstance(given.variable, list) else [given.variable]
        ragged = axes.index("path") if "path" in axes else None
        self._parts = [StoredArray(self.path, name, len(axes), ragged) for name in names]
        shape = self._parts[0].shape
        if shape[len(axes) :] == (2,) and len(names) == 1 and "real_imaginary" not in axes:
            axes.append("real_imaginary")
        with self._parts[0].explained():
            self._check_shape(shape)
        sizes = dict(zip(axes, shape, strict=True))
        self.num_drops, self.num_users = sizes.get("drop", 1), sizes["user"]
        self.num_subcarriers = sizes.get("subcarrier", 1)
        self.num_entries = math.prod(shape)

    def read(
        self, drops: slice, users: slice | np.ndarray = _ALL, subcarriers: slice = _ALL
    ) -> np.ndarray:
        """Return a part of the channel. `users` may be an ascending array."""
        wanted = {"drop": drops, "user": users, "subcarrier": subcarriers}
        index = [wanted.get(x, _ALL) if isinstance(x, str) else slice(x, x + 1) for x in self._axes]
        axes = [x if isinstance(x, str) else "other" for x in self._axes]
        pair = [part.read(tuple(index)) for part in self._parts]
        if "real_imaginary" in axes:
            pair = np.split(pair[0], 2, axes.index("real_imaginary"))
        h = pair[0] if len(pair) == 1 else self._joined(*pair)
        h = h.sum(axes.index("path"), keepdims=True) if "path" in axes else h
        sizes = dict(zip(axes, h.shape, strict=True))
        h = h.transpose(np.argsort([AXES.index(axis) for axis in axes]))
        h = h.reshape(*(sizes.get(x, 1) for x in ("drop", "subcarrier", "user")), -1)
        h = to_our_order(h, self.array, self.given.antenna_order, self.given.interleaved)
        h = np.ascontiguousarray(h, dtype=np.result_type(h.dtype, np.complex64))
        return h.conj() if self.given.conjugate else h

    def take(self, drops: np.ndarray, users: np.ndarray) -> np.ndarray:
        """Return some `users` [B, U] of some `drops` [B]. After its last the file starts again."""
        drops = drops % self.num_drops
        if users.shape[1] == self.num_users:
            runs = np.split(drops, np.flatnonzero(np.diff(drops) != 1) + 1)
            return np.concatenate([self.read(slice(run[0], run[-1] + 1)) for run in runs])
        found: dict[Any, np.ndarray] = {}
        for drop in np.unique(drops):
            rows = np.flatnonzero(drops == drop)
            needed = np.unique(users[rows])
            h = self.read(slice(drop, drop + 1), needed)[0]
            found |= {row: h[:, np.searchsorted(needed, users[row])] for row in rows}
        return np.stack([found[row] for row in range(len(drops))])

    @functools.cached_property
    def survey(self) -> Survey:
        """Read all of it, a block at a time, and refuse entries that are not finite."""
        per_user = self.num_entries // (self.num_drops * self.num_users)
        width = min(max(1, _BLOCK_ENTRIES // per_user), self.num_users)
        step = max(1, _BLOCK_ENTRIES // (width * per_user))
        gains, is_complex = np.empty((self.num_drops, self.num_users)), False
        is_polar, some_phase = len(self._parts) > 1 or "real_imaginary" in self._axes, 0.0
        for start in range(0, self.num_drops, step):
            for first in range(0, self.num_users, width):
                h = self.read(*(block := (slice(start, start + step), slice(first, first + width))))
                gains[block] = np.square(np.abs(h), dtype=np.float64).mean((1, 3))
                is_complex = is_complex or bool(h.imag.any())
                is_polar = is_polar and h.real.min() >= 0
                some_phase = max(some_phase, abs(h.imag).max()) if is_polar else 0
        if not np.isfinite(gains).all():
            drop, user = np.argwhere(~np.isfinite(gains))[0]
            where = f"drop {drop}, user {user} (counting from 0)"
            raise ValueError(f"{self.path}: NaN or infinity in {where}")
        if not gains.any():
            raise ValueError(f"{self.path}: the channel is zero everywhere")
        if not is_complex:
            warn(f"{self.path}: the channel is purely real; was its phase lost?")
        elif some_phase > 2 and self.num_entries > 32:
            warn(f"{self.path}: no real part is negative; are the two parts magnitude and phase?")
        return Survey(float(gains[gains > 0].mean()), gains > 0)

    def _joined(self, real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(real) or np.iscomplexobj(imaginary) or real.shape != imaginary.shape:
            raise ValueError(
                f"{self.path}: real and imaginary parts must be real and of one shape, but they "
                f"are {real.dtype} and {imaginary.dtype}, in the shape {self._parts[0].shape}; "
                "name each axis in axes, such as subcarrier or polarization"
            )
        return real + 1j * imaginary

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        array, axes = self.array, self._axes
        described = f"the shape {shape} does not fit axes [{', '.join(map(str, axes))}]"
        if (other := self._parts[-1].shape) != shape:
            raise ValueError(f"the real part has the shape {shape}, but the imaginary one {other}")
        if len(shape) != len(axes) or 0 in shape:
            raise ValueError(
                f"{described}: expected {len(axes)} axes, none empty; cells count as last axes, "
                "and there are also subcarrier, path, real_imaginary and other"
            )
        wanted = {
            "antenna": array.num_places if "polarization" in axes else array.num_elements,
            "horizontal": getattr(array, "num_horizontal", None),
            "vertical": getattr(array, "num_vertical", None),
            "polarization": 2,
            "real_imaginary": 2,
            "other": 1,
        }
        for axis, size in zip(axes, shape, strict=True):
            if isinstance(axis, int):
                if axis >= size:
                    raise ValueError(f"{described}: that axis has the entries 0 to {size - 1}")
            elif size != wanted.get(axis, size):
                cures = {
                    "other": "; to keep one entry of it, write its number from 0 in its place",
                    "antenna": "; is it dual-polarised?" * (size == 2 * array.num_places),
                }
                raise ValueError(
                    f"{described} and {array}: the {axis} axis has length {size}, "
                    f"expected {wanted[axis]}{cures.get(axis, '')}"
                )
