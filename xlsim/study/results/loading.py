"""Open a result folder. This needs neither the back end nor the study's input files."""

import functools
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from xlsim.core.checks import warn
from xlsim.study.results.folder import read_record
from xlsim.study.results.stored import StoredStudy

if TYPE_CHECKING:  # xarray and Matplotlib are slow to import, so that waits until they are used
    import xarray as xr
    from matplotlib.figure import Figure


class Results(StoredStudy):
    """The results of a study, as `load_results` returns them. Each part is read when first used.

    Attributes:
        summary: A pandas table with a row for each sweep point and scheme.
        folder: Where they are stored.
        schemes: The schemes' names.
        sweep: The values of each swept key.
        metadata: The contents of run.json, with the versions and times of each run.
    """

    def __repr__(self) -> str:
        return f"Results({str(self.folder)!r}, schemes={self.schemes}, sweep={list(self.sweep)})"

    @functools.cached_property
    def config(self) -> dict[str, Any]:
        """The config, with its defaults filled in."""
        return yaml.safe_load((self.folder / "config.yaml").read_bytes())

    @functools.cached_property
    def drops(self) -> "xr.Dataset":
        """Every stored value, with the axes of the swept keys, `scheme`, `drop` and `user`.

        `sel(trial=3)` selects drop 3. Where a point has fewer drops or users than another, the
        rest is NaN (or False).
        """
        from xlsim.study.results.dataset import to_dataset

        return to_dataset(self)

    def plot(self, metric: str | None = None) -> "Figure":
        """Return a Matplotlib figure of a column of the summary against the sweep.

        The default is "median_sinr_db", or for a network "median_user_rate". Without a sweep it
        shows the distributions. "map" shows a network's cells and users.
        """
        from xlsim.study.results import plots

        return plots.draw(self, metric)


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Open the result folder of a study, without loading TensorFlow or PyTorch.

    An unfinished run gives a warning, and the drops that it has.

    Args:
        folder: What was given to `run_study` as `out`, or to `xlsim run` as `--out`.

    Returns:
        An object with `summary`, a pandas table of estimates and their 95% confidence limits for
        each sweep point and scheme; `drops`, an xarray dataset of every stored value, such as the
        linear `sinr` [swept keys, scheme, drop, user] and `sum_rate` [swept keys, scheme, drop] in
        bit/s/Hz; `plot(metric)`; and `config`, `schemes`, `sweep`, `folder` and `metadata`.

    Raises:
        ValueError: The folder holds no study, or one in a newer format.

    Example:
        >>> import xlsim
        >>> config = {
        ...     "array": {"num_horizontal": 5, "num_vertical": 2},
        ...     "users": {"num_users": 1, "num_clusters": 1},
        ...     "schemes": {"mrt": {"precoder": "mrt"}},
        ... }
        >>> _ = xlsim.run_study(config, "lone_user", trials=3, progress=False)
        >>> results = xlsim.load_results("lone_user")
        >>> round(float(results.summary.median_sinr_db[0]), 1)  # 10 elements over a noise of 0.01
        30.0
        >>> round(results.drops.sum_rate.sel(scheme="mrt", trial=2).item(), 2)
        9.97
    """
    folder = Path(folder)
    record = read_record(folder)
    if "study" not in record:
        raise ValueError(f"{folder} holds a figure without per-drop results; read its summary.csv")
    results = Results(folder, record)
    if missing := results.missing_drops():
        warn(
            f"{folder} is unfinished: {missing:,} of {sum(record['study']['trials']):,} drops are "
            "missing; run the same command again to complete it"
        )
    return results
