"""Read a result folder. This needs neither the back end nor the study's input files."""

import functools
import itertools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import yaml

from xlsim.core.checks import warn
from xlsim.study.results import statistics, system
from xlsim.study.results.folder import read_record
from xlsim.study.results.store import Store
from xlsim.study.run.chunks import COSTS, Arrays
from xlsim.study.run.plan import MAX_SINRS

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_SUMMED = ("sinr", "sum_rate", "flagged", "throughput", "groups", *COSTS, *system.VARIABLES)


class Results:
    """The results of a study, as `load_results` returns them. Each part is read when first used.

    Attributes:
        folder: Where they are stored.
        schemes: The schemes' names.
        sweep: The values of each swept key.
        metadata: The contents of run.json, with the versions and times of each run.
    """

    def __init__(self, folder: Path, metadata: dict[str, Any]) -> None:
        self.folder, self.metadata = folder, metadata
        self.schemes: list[str] = metadata["study"]["schemes"]
        self.sweep: dict[str, list[Any]] = metadata["study"]["sweep"]
        self._trials: list[int] = metadata["study"]["trials"]
        self._series: list[list[str]] = metadata["study"]["series"]
        self._store = Store(folder, metadata)

    def __repr__(self) -> str:
        return f"Results({str(self.folder)!r}, schemes={self.schemes}, sweep={list(self.sweep)})"

    @functools.cached_property
    def config(self) -> dict[str, Any]:
        """The config, with its defaults filled in."""
        return yaml.safe_load((self.folder / "config.yaml").read_bytes())

    @functools.cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each sweep point and scheme, with the columns of summary.csv."""
        return pd.DataFrame(
            labels | {"scheme": name} | self._summarise(values, point)
            for point, labels in enumerate(self.points())
            for name, values in zip(self.schemes, self.each_scheme(point, *_SUMMED), strict=True)
        )

    def plot(self, metric: str | None = None) -> "Figure":
        """Return a Matplotlib figure of a column of the summary against the sweep.

        The default is "median_sinr_db", or for a network "median_user_rate". Without a sweep it
        shows the distributions. "map" shows a network's cells and users.
        """
        from xlsim.study.results import plots

        return plots.draw(self, metric)

    @functools.cached_property
    def drops(self) -> "xr.Dataset":
        """Every stored value, labelled by the swept keys, `scheme`, `drop` and `user`.

        Where a point has fewer drops or users than another, the rest is NaN (or False).
        """
        import xarray as xr

        grid = [len(labels) for labels in self.sweep.values()]
        trials, users = max(self._trials), max(self.metadata["study"]["users"])
        sizes = {"drop": trials, "scheme": len(self.schemes), "user": users, "xyz": 3}
        if "cells" in self.metadata["study"]:
            each = (
                x
                for point in range(len(self._trials))
                for x in self.each_scheme(point, "file_delay")
            )
            sizes["file"] = max(x["file_delay"].shape[-1] for x in each)
        values: Arrays = {}
        for point in range(len(self._trials)):
            for drops, schemes, arrays in self.chunks(point):
                for name, part in arrays.items():
                    if name not in values:
                        shape = (math.prod(grid), *map(sizes.__getitem__, _dims(name, part.ndim)))
                        values[name] = _blank(shape, part.dtype)
                    rest: list[Any] = [slice(size) for size in part.shape[1:]]
                    rest[0] = rest[0] if name == "positions" else schemes
                    values[name][point, drops.start : drops.stop][:, *rest] = part
        dataset = xr.Dataset(
            {
                name: ([*self.sweep, *_dims(name, x.ndim - 1)], x.reshape(*grid, *x.shape[1:]))
                for name, x in values.items()
            },
            coords=self.sweep
            | {"scheme": self.schemes, "drop": range(trials), "user": range(users)}
            | ({"xyz": ["x", "y", "z"]} if "positions" in values else {}),
        )
        return dataset.transpose(*self.sweep, "scheme", "drop", "user", ...)

    def points(self) -> list[dict[str, Any]]:
        """Return the swept keys' values at each point, in the order of the points' numbers."""
        grid = itertools.product(*self.sweep.values())
        return [dict(zip(self.sweep, labels, strict=True)) for labels in grid]

    def chunks(self, point: int) -> Iterator[tuple[range, list[int], Arrays]]:
        """Yield some drops of a point, some schemes' numbers, and arrays `[drop, scheme, user]`."""
        return self._store.read(self._series[point], self._trials[point])

    def each_scheme(self, point: int, *names: str) -> Iterator[Arrays]:
        """Yield some variables `[drop]` or `[drop, user]` of each scheme at a point.

        As many schemes as the memory surely holds are read in one pass over the chunks.
        """
        trials, users = self._trials[point], self.metadata["study"]["users"][point]
        step = max(1, MAX_SINRS // 4 // (trials * users))
        for first in range(0, len(self.schemes), step):
            series = self._series[point][first : first + step]
            parts: list[dict[str, list[Any]]] = [{name: [] for name in names} for _ in series]
            for _, places, arrays in self._store.read(series, trials, names):
                for name, (column, place) in itertools.product(arrays, enumerate(places)):
                    parts[place][name].append(arrays[name][:, column])
            for part in parts:
                yield {k: np.concatenate(x) if x else np.empty((0, 0)) for k, x in part.items()}

    def _summarise(self, values: Arrays, point: int) -> dict[str, Any]:
        users = values["sinr"].shape[1]
        intervals = {
            "median_sinr_db": statistics.median_db(served_sinr(values)),
            "mean_sum_rate": statistics.mean_sum(values["sum_rate"], users),
        }
        if self.metadata["study"]["throughput"]:
            intervals["mean_throughput"] = statistics.mean_sum(values["throughput"].sum(1), users)
        if values["energy_efficiency"].size:
            intervals |= {f"mean_{name}": statistics.mean(values[name]) for name in COSTS}
            intervals["mean_energy_efficiency"] = statistics.mean_sum(values[COSTS[-1]], users)
        if cells := self.metadata["study"].get("cells"):
            intervals |= system.intervals(values, len(cells[point]))
        counts = {"flagged_users": int(values["flagged"].sum()), "trials": len(values["sinr"])}
        return statistics.columns(intervals) | counts


def served_sinr(values: Arrays) -> np.ndarray:
    """Return "sinr" with NaN for the users that were not served, by "served" or "groups"."""
    is_served = values["served"] > 0 if values["served"].size else values["groups"] >= 0
    return values["sinr"] if is_served.all() else np.where(is_served, values["sinr"], np.nan)


def _dims(name: str, ndim: int) -> tuple[str, ...]:
    return (
        ("drop", "user", "xyz")
        if name == "positions"
        else ("drop", "scheme", "user", "file")[:ndim]
    )


def _blank(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return np.zeros(shape, bool) if dtype.kind == "b" else np.full(shape, np.nan)


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Open the result folder of a study, without loading TensorFlow or PyTorch.

    An unfinished run gives a warning, and the drops that it has.

    Raises:
        ValueError: The folder holds no study, or one in a newer format.
    """
    folder = Path(folder)
    record = read_record(folder)
    if "study" not in record:
        raise ValueError(f"{folder} holds a figure without per-drop results; read its summary.csv")
    results, trials = Results(folder, record), record["study"]["trials"]
    missing = sum(
        max(sum(map(len, results._store.missing(name, count))) for name in series)
        for series, count in zip(record["study"]["series"], trials, strict=True)
    )
    if missing:
        warn(
            f"{folder} is unfinished: {missing:,} of {sum(trials):,} drops are missing; "
            "run the same command again to complete it"
        )
    return results
