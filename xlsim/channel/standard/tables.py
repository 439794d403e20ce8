"""The tables of TR 38.901 V19.1.0, clause 7.5. Table 7.5-6 is read from ``tables.yaml``."""

import dataclasses
import functools
import math
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from xlsim.geometry.scenarios import FACTORY_HEIGHT, LAYOUTS, family

LOS, NLOS, O2I = range(3)  # the columns of table 7.5-6
PARAMETERS = ("SF", "K", "DS", "ASD", "ASA", "ZSD", "ZSA")  # in the order of step 4

# Tables 7.5-2 and 7.5-4, by the number of clusters
_AZIMUTH_SCALING = {12: 1.146, 15: 1.211, 19: 1.273, 20: 1.289, 25: 1.358}
_ZENITH_SCALING = {12: 1.104, 15: 1.1088, 19: 1.184, 20: 1.178, 25: 1.282}

# Table 7.5-3: the offsets of the rays in a cluster whose spread is 1, as plus and minus each
_OFFSET_SIZES = (0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551)
RAY_OFFSETS = np.outer(_OFFSET_SIZES, [1, -1]).ravel()
RAYS_PER_CLUSTER = len(RAY_OFFSETS)

# Table 7.5-5: the two strongest clusters are split into the sub-clusters 0, 1 and 2.
SPLIT_CLUSTERS = 2
SUB_CLUSTER_OF_RAY = np.array([0] * 8 + [1] * 4 + [2] * 4 + [1] * 2 + [0] * 2)
SUB_CLUSTER_STEP = 1.28  # the delay from one to the next, in delay spreads of a cluster

_LEAST_CLUSTER_DS_NS = 0.25


@dataclasses.dataclass(frozen=True)
class ScenarioTable:
    """Table 7.5-6 for one scenario and carrier. Each array has an entry for each column.

    Attributes:
        log_carrier: The logarithm of the carrier, as this scenario's formulas take it.
        mean, deviation: Of "DS", "ASD", "ASA" and "ZSA" in log10, and of "K" and "XPR" in dB.
        distance: Of correlation in metres, for the ``PARAMETERS`` and for "rays".
        correlation: [columns, 7, 7], between the ``PARAMETERS``.
        cluster_ds: In seconds. The other spreads of a cluster are in degrees.
    """

    log_carrier: float
    mean: dict[str, np.ndarray]
    deviation: dict[str, np.ndarray]
    distance: dict[str, np.ndarray]
    correlation: np.ndarray
    delay_scaling: np.ndarray
    num_clusters: np.ndarray
    azimuth_scaling: np.ndarray
    zenith_scaling: np.ndarray
    cluster_ds: np.ndarray
    cluster_asd: np.ndarray
    cluster_asa: np.ndarray
    cluster_zsa: np.ndarray
    cluster_shadowing: np.ndarray

    @property
    def most_clusters(self) -> int:
        return int(self.num_clusters.max())


@functools.lru_cache(maxsize=256)
def scenario_table(scenario: str, ghz: float) -> ScenarioTable:
    """The table of a scenario, with its formulas worked out for a carrier in GHz."""
    rows = _rows_by_family()[family(scenario)]
    log_carrier = math.log10(rows["added_ghz"] + max(ghz, rows["lowest_ghz"]))

    def at_carrier(row: list[Any]) -> np.ndarray:
        lines = np.array([entry if isinstance(entry, list) else [entry, 0] for entry in row])
        return lines @ [1, log_carrier]

    def block(name: str) -> dict[str, np.ndarray]:
        return {parameter: at_carrier(row) for parameter, row in rows[name].items()}

    mean = block("mean")
    if family(scenario) == "inf":
        mean["DS"] += _hall_term(*LAYOUTS[scenario].size)
    num_clusters = rows["num_clusters"]
    return ScenarioTable(
        log_carrier=log_carrier,
        mean=mean,
        deviation=block("deviation"),
        distance={parameter: np.array(row) for parameter, row in rows["distance"].items()},
        correlation=_correlation_matrices(rows["correlation"], len(num_clusters)),
        delay_scaling=at_carrier(rows["delay_scaling"]),
        num_clusters=np.array(num_clusters),
        azimuth_scaling=np.array([_AZIMUTH_SCALING[count] for count in num_clusters]),
        zenith_scaling=np.array([_ZENITH_SCALING[count] for count in num_clusters]),
        cluster_ds=1e-9 * np.maximum(at_carrier(rows["cluster_ds_ns"]), _LEAST_CLUSTER_DS_NS),
        cluster_asd=at_carrier(rows["cluster_asd"]),
        cluster_asa=at_carrier(rows["cluster_asa"]),
        cluster_zsa=at_carrier(rows["cluster_zsa"]),
        cluster_shadowing=at_carrier(rows["cluster_shadowing"]),
    )


@functools.cache
def _rows_by_family() -> dict[str, Any]:
    return yaml.safe_load(Path(__file__).with_suffix(".yaml").read_text("utf-8"))


def _hall_term(length: float, width: float, height: float = FACTORY_HEIGHT) -> np.ndarray:
    """What a factory's size adds to log10 of the delay spread, with and without line of sight."""
    surface = 2 * (length * width + length * height + width * height)
    volume_per_surface = length * width * height / surface
    return np.log10([26 * volume_per_surface + 14, 30 * volume_per_surface + 32])


def _correlation_matrices(rows: dict[str, list[float]], num_columns: int) -> np.ndarray:
    matrices = np.tile(np.eye(len(PARAMETERS)), (num_columns, 1, 1))
    for pair, row in rows.items():
        first, second = map(PARAMETERS.index, pair.split())
        matrices[:, first, second] = matrices[:, second, first] = row
    return matrices
