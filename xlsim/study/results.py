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

from xlsim.study import statistics, store
from xlsim.study.folder import read_record
from xlsim.study.inputs.text import warn

if TYPE_CHECKING:
    import xarray as xr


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
            labels | {"scheme": name} | self._summarise(point, scheme)
            for point, labels in enumerate(self.points())
            for scheme, name in enumerate(self.schemes)
        )

    @functools.cached_property
    def drops(self) -> "xr.Dataset":
        """Every stored value, labelled by the swept keys, `scheme`, `drop` and `user`.

        Where a point has fewer drops or users than another, the rest is NaN (or False).
        """
        import xarray as xr

        grid = [len(labels) for labels in self.sweep.values()]
        trials, users = max(self._trials), max(self.metadata["study"]["users"])
        values: store.Arrays = {}
        for point in range(len(self._trials)):
            for drops, arrays in self.chunks(point):
                for name, part in arrays.items():
                    if name not in values:
                        dims = zip(_dims(name, part.ndim)[1:], part.shape[1:], strict=True)
                        rest = [users if dim == "user" else size for dim, size in dims]
                        values[name] = _blank((math.prod(grid), trials, *rest), part.dtype)
                    place: Any = (
                        point,
                        slice(drops.start, drops.stop),
                        *map(slice, part.shape[1:]),
                    )
                    values[name][place] = part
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

    def chunks(
        self, point: int, names: tuple[str, ...] | None = None
    ) -> Iterator[tuple[range, store.Arrays]]:
        """Yield the drops and the arrays `[drop, scheme, user]` of a point, a part at a time."""
        return store.read(self.folder, point, self._trials[point], names)

    def values(self, name: str, point: int, scheme: int) -> np.ndarray:
        """Return one variable `[drop]` or `[drop, user]` of a point and scheme, given by number."""
        chunks = self.chunks(point, (name,))
        parts = [arrays[name][:, scheme].copy() for _, arrays in chunks if arrays]
        return np.concatenate(parts) if parts else np.empty((0, 0))

    def _summarise(self, point: int, scheme: int) -> dict[str, Any]:
        def values(name: str) -> np.ndarray:
            return self.values(name, point, scheme)

        sum_rate = values("sum_rate")
        intervals = {
            "median_sinr_db": statistics.median_db(values("sinr")),
            "mean_sum_rate": statistics.mean(sum_rate),
        }
        if self.metadata["study"]["throughput"]:
            intervals["mean_throughput"] = statistics.mean(values("throughput").sum(axis=1))
        row = statistics.columns(intervals)
        return row | {"flagged_users": int(values("flagged").sum()), "trials": len(sum_rate)}


def _dims(name: str, ndim: int) -> tuple[str, ...]:
    return ("drop", "user", "xyz") if name == "positions" else ("drop", "scheme", "user")[:ndim]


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
    trials = record["study"]["trials"]
    gaps = [gap for point, n in enumerate(trials) for gap in store.missing(folder, point, n)]
    if gaps:
        warn(
            f"{folder} is unfinished: {sum(map(len, gaps)):,} of {sum(trials):,} drops are "
            "missing; run the same command again to complete it"
        )
    return Results(folder, record)
