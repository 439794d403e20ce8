"""A channel file as a study uses it: for one array, and without what is missing in it."""

from typing import Any, NamedTuple

import numpy as np

from xlsim.channel.agreement import to_our_order
from xlsim.core.checks import warn
from xlsim.geometry.base import AntennaArray
from xlsim.io.channel_array import ALL, ChannelArray
from xlsim.study.config.file_keys import ChannelFile

_MOST_LISTED = 10


class Survey(NamedTuple):
    """What a study can use of a file.

    Attributes:
        drops, users, subcarriers: The file's numbers of those that are kept.
        gains: [drops, users]: the mean of |h|^2 of those.
    """

    drops: np.ndarray
    users: np.ndarray
    subcarriers: np.ndarray
    gains: np.ndarray

    @property
    def has_channel(self) -> np.ndarray:
        """[drops, users]: which are reached at all."""
        return self.gains > 0

    @property
    def mean_gain(self) -> float:
        """Over the users that have a channel."""
        return float(self.gains[self.has_channel].mean())


class StoredChannel:
    """Gives channels `[drops, subcarriers, users, elements]`, in xlsim's order of the elements.

    Drops, users and subcarriers are counted among those that are kept.

    Args:
        survey: One that was made of this file before, which saves reading all of it again.

    Raises:
        ValueError: The file is damaged, too large, or does not fit its axes and the array.
    """

    def __init__(
        self, given: ChannelFile, array: AntennaArray, survey: Survey | None = None
    ) -> None:
        self.given = given
        self.array = array
        self.path = given.file
        self.file = ChannelArray(given.file, given.variable, given.axes or (), given.parts)
        self._amplitude = 10 ** ((given.gain_db or 0) / 20)
        self._survey = survey
        self._check_sizes()

    def read(self, drop: int, users: np.ndarray, num_drops: int = 1) -> np.ndarray:
        """Return ascending `users` of the drops from `drop` on."""
        survey = self.survey
        drops = survey.drops[drop : drop + num_drops]
        has_all_users = len(users) == self.file.num_users
        h = self.file.read(
            slice(drops[0], drops[-1] + 1), ALL if has_all_users else survey.users[users]
        )
        if len(h) > len(drops):
            h = h[drops - drops[0]]
        if len(survey.subcarriers) < self.file.num_subcarriers:
            h = h[:, survey.subcarriers]
        return self.in_our_form(h)

    def in_our_form(self, h: np.ndarray) -> np.ndarray:
        """Apply the config's order of the antennas, sign and gain to a part of the file."""
        h = to_our_order(h, self.array, self.given.antenna_order, self.given.interleaved)
        h = np.ascontiguousarray(h, dtype=np.result_type(h.dtype, np.complex64))
        if self.given.gain_db:
            h = h * self._amplitude
        return h.conj() if self.given.conjugate else h

    def take(self, drops: np.ndarray, users: np.ndarray) -> np.ndarray:
        """Return some `users` [B, U] of some `drops` [B]. After its last the file starts again."""
        drops = drops % len(self.survey.drops)
        if users.shape[1] == len(self.survey.users):
            runs = np.split(drops, np.flatnonzero(np.diff(drops) != 1) + 1)
            return np.concatenate([self.read(run[0], users[0], len(run)) for run in runs])
        by_row = {}
        for drop in np.unique(drops):
            rows = np.flatnonzero(drops == drop)
            needed = np.unique(users[rows])
            h = self.read(drop, needed)[0]
            for row in rows:
                by_row[int(row)] = h[:, np.searchsorted(needed, users[row])]
        return np.stack([by_row[row] for row in range(len(drops))])

    @property
    def survey(self) -> Survey:
        """What is kept of the file. The first use reads all of it."""
        if self._survey is None:
            self._survey = self._make_survey()
        return self._survey

    def _make_survey(self) -> Survey:
        scan = self.file.scan
        kept = self._kept()
        gains = self._amplitude**2 * scan.gains[np.ix_(kept["drops"], kept["users"])]
        if not gains.any():
            raise ValueError(f"{self.path}: the channel is zero everywhere")
        if not scan.is_complex:
            warn(f"{self.path}: the channel is purely real; was its phase lost?")
        return Survey(**kept, gains=gains)

    def _kept(self) -> dict[str, np.ndarray]:
        """Return the drops, users and subcarriers that the key `missing` leaves."""
        scan, missing = self.file.scan, self.given.missing
        is_damaged: dict[str, Any] = {
            "drops": scan.is_missing.any(axis=1),
            "users": scan.is_missing.any(axis=0),
            "subcarriers": scan.missing_subcarriers,
        }
        kept = {axis: np.arange(len(flags)) for axis, flags in is_damaged.items()}
        if not scan.num_missing:
            return kept

        drop, user = np.argwhere(scan.is_missing)[0]
        found = (
            f"{self.path}: NaN or infinity in drop {drop}, user {user} (counting from 0), "
            f"and in {scan.num_missing:,} of the file's entries in all"
        )
        shares = {x: f"{flags.sum():,} of {len(flags):,} {x}" for x, flags in is_damaged.items()}
        axis = (missing or "").removeprefix("skip_")
        if missing == "zero":
            warn(f"{found}; they are taken as 0, in {shares['drops']} and {shares['users']}")
        elif missing and not is_damaged[axis].all():
            kept[axis] = np.flatnonzero(~is_damaged[axis])
            skipped = np.flatnonzero(is_damaged[axis]).tolist()
            more = " and others" if len(skipped) > _MOST_LISTED else ""
            warn(f"{found}; {shares[axis]} are left out: {skipped[:_MOST_LISTED]}{more}")
        else:
            cures = [
                f"missing: skip_{axis} leaves out {shares[axis]}"
                for axis, flags in is_damaged.items()
                if not flags.all()
            ]
            raise ValueError("; ".join([found, *cures, "missing: zero takes them as 0"]))
        return kept

    def _check_sizes(self) -> None:
        array, axes = self.array, self.file.axes
        expected = {
            "antenna": array.num_places if "polarization" in axes else array.num_elements,
            "horizontal": getattr(array, "num_columns", None),
            "vertical": getattr(array, "num_rows", None),
            "polarization": 2,
            "real_imaginary": 2,
            "other": 1,
        }
        for axis, size in zip(map(str, axes), self.file.shape, strict=True):
            if size == expected.get(axis, size):
                continue
            cure = ""
            if axis == "other":
                cure = "; to keep one entry of it, write its number from 0 in its place"
            elif axis == "antenna" and size == 2 * array.num_places:
                cure = "; is it dual-polarised?"
            raise ValueError(
                f"{self.path}: {self.file.misfit} and {array}: the {axis} axis has length {size}, "
                f"expected {expected[axis]}{cure}"
            )
