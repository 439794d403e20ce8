"""Steps 2 to 4 of TR 38.901 V19.1.0, clause 7.5: line of sight, losses and spreads of L links."""

import math
from typing import NamedTuple

import numpy as np

from xlsim.channel.standard import path_loss
from xlsim.channel.standard.environment import Environment, LinkEnds
from xlsim.channel.standard.path_loss import LinkGeometry
from xlsim.channel.standard.penetration import draw_penetration
from xlsim.channel.standard.tables import LOS, NLOS, O2I, PARAMETERS
from xlsim.geometry.scenarios import CLUTTERS, family, full_name

_INDOOR_SHADOWING = 7.0  # dB: the columns O2I of table 7.5-6
_MOST_AZIMUTH_SPREAD, _MOST_ZENITH_SPREAD = 104.0, 52.0  # degrees


class LargeScale(NamedTuple):
    """The large-scale parameters of L links. Each field is [L], and angles are in degrees.

    Attributes:
        column: Of table 7.5-6: 0 with a direct path, 1 without, and 2 for a user in a building.
        in_sight: Whether the link, or its outdoor part, has a line of sight.
        path_loss_db, penetration_db: The second is the loss of a building or a car.
        shadowing_db: If positive, more power arrives.
        k_factor_db: It counts only where there is a direct path.
        ds: The delay spread in seconds.
        asd, asa, zsd, zsa: The spreads in azimuth and zenith, of departure and of arrival.
        median_zsd, zod_offset: From tables 7.5-7 to 7.5-11.
    """

    column: np.ndarray
    in_sight: np.ndarray
    path_loss_db: np.ndarray
    penetration_db: np.ndarray
    shadowing_db: np.ndarray
    k_factor_db: np.ndarray
    ds: np.ndarray
    asd: np.ndarray
    asa: np.ndarray
    zsd: np.ndarray
    zsa: np.ndarray
    median_zsd: np.ndarray
    zod_offset: np.ndarray

    @property
    def los(self) -> np.ndarray:
        """Whether a link has a direct path."""
        return self.column == LOS

    @property
    def is_indoor(self) -> np.ndarray:
        return self.column == O2I

    @property
    def gain(self) -> np.ndarray:
        """Path loss, penetration and shadowing as a power ratio."""
        return 10 ** ((self.shadowing_db - self.path_loss_db - self.penetration_db) / 10)


class DepartureZenith(NamedTuple):
    """A column of tables 7.5-7 to 7.5-11, for each link."""

    mean: np.ndarray | float  # of log10 of the ZSD in degrees
    deviation: np.ndarray | float
    offset: np.ndarray | float = 0.0  # of the ZOD, in degrees


def draw_large_scale(
    environment: Environment, ends: LinkEnds, shifts: np.ndarray | None = None
) -> LargeScale:
    """Steps 2 to 4. After ``shifts`` [L, 3], users keep their walls and their line of sight."""
    scenario, table = environment.scenario, environment.table

    # Step 2: the propagation condition
    penetration = draw_penetration(environment, ends)
    in_sight = _in_sight(environment, ends, penetration.depth)
    column = np.where(ends.is_indoor, O2I, np.where(in_sight, LOS, NLOS))

    # Step 3: the path loss
    environment_height = _environment_height(environment, ends)
    if shifts is not None:
        ends = ends._replace(positions=ends.positions + shifts)
    geometry = LinkGeometry.of(environment.mast, ends.positions)
    loss_db = path_loss.path_loss(scenario, environment.ghz, geometry, in_sight, environment_height)

    # Step 4: the correlated parameters
    normal = _correlated_normals(environment, ends, column)
    zenith = departure_zenith(scenario, table.log_carrier, geometry, in_sight)
    shadowing = path_loss.shadowing_deviation(scenario, in_sight)

    def drawn(name: str) -> np.ndarray:
        return table.mean[name][column] + table.deviation[name][column] * normal[name]

    return LargeScale(
        column=column,
        in_sight=in_sight,
        path_loss_db=loss_db,
        penetration_db=penetration.loss_db,
        shadowing_db=np.where(ends.is_indoor, _INDOOR_SHADOWING, shadowing) * normal["SF"],
        k_factor_db=drawn("K"),
        ds=10 ** drawn("DS"),
        asd=np.minimum(10 ** drawn("ASD"), _MOST_AZIMUTH_SPREAD),
        asa=np.minimum(10 ** drawn("ASA"), _MOST_AZIMUTH_SPREAD),
        zsd=np.minimum(10 ** (zenith.mean + zenith.deviation * normal["ZSD"]), _MOST_ZENITH_SPREAD),
        zsa=np.minimum(10 ** drawn("ZSA"), _MOST_ZENITH_SPREAD),
        median_zsd=10 ** np.asarray(zenith.mean),
        zod_offset=np.asarray(zenith.offset),
    )


def departure_zenith(
    scenario: str, log_carrier: float, geometry: LinkGeometry, in_sight: np.ndarray
) -> DepartureZenith:
    """Tables 7.5-7 to 7.5-11. An indoor user has the column of its link's outdoor part."""
    distance, km = geometry.ground_distance, geometry.ground_distance / 1000
    if scenario == "uma":
        raised = geometry.user_height - 1.5
        decline = 2.1 * km + 0.01 * raised
        slope, constant = 0.208 * log_carrier - 0.782, 2.03 - 0.13 * log_carrier
        exponent = slope * np.log10(np.maximum(distance, 25)) + constant - 0.07 * raised
        offset = 7.66 * log_carrier - 5.96 - 10**exponent
        with_sight = DepartureZenith(np.maximum(0.75 - decline, -0.5), 0.40)
        without = DepartureZenith(np.maximum(0.9 - decline, -0.5), 0.49, offset)
    elif scenario == "umi":
        above_mast = geometry.user_height - geometry.mast_height
        los_mean = 0.83 - 14.8 * km + 0.01 * abs(above_mast)
        nlos_mean = 0.2 - 3.1 * km + 0.01 * np.maximum(above_mast, 0)
        offset = -(10 ** (3.3 - 1.5 * np.log10(np.maximum(distance, 10))))
        with_sight = DepartureZenith(np.maximum(los_mean, -0.21), 0.35)
        without = DepartureZenith(np.maximum(nlos_mean, -0.5), 0.35, offset)
    elif family(scenario) == "inh":
        with_sight = DepartureZenith(2.228 - 1.43 * log_carrier, 0.30 + 0.13 * log_carrier)
        without = DepartureZenith(1.08, 0.36)
    else:
        with_sight = DepartureZenith(1.35, 0.35)
        without = DepartureZenith(1.2, 0.55)
    pairs = zip(with_sight, without, strict=True)
    return DepartureZenith(*(np.where(in_sight, *pair) for pair in pairs))


def _in_sight(environment: Environment, ends: LinkEnds, depth: np.ndarray) -> np.ndarray:
    """[L] bool, for users who stand some ``depth`` behind their outer walls."""
    if environment.los is not None:
        return np.full(len(depth), environment.los)
    geometry = LinkGeometry.of(environment.mast, ends.positions)
    outdoors = geometry._replace(ground_distance=np.maximum(geometry.ground_distance - depth, 0))
    lots = environment.draws(ends).uniform("sight", _sight_distance(environment.scenario))
    return lots < path_loss.los_probability(environment.scenario, outdoors)


def _sight_distance(scenario: str) -> float:
    """The correlation distance of the line of sight, in metres: table 7.6.3.1-2."""
    if scenario == "inf_hh":
        return math.inf
    if family(scenario) == "inf":
        return CLUTTERS[full_name(scenario)].size / 2
    return 10.0 if family(scenario) == "inh" else 50.0


def _environment_height(environment: Environment, ends: LinkEnds) -> np.ndarray | float:
    if environment.scenario != "uma":
        return path_loss.LOW_ENVIRONMENT
    uniform = environment.draws(ends).uniform("environment height", _sight_distance("uma"), 2)
    geometry = LinkGeometry.of(environment.mast, ends.positions)
    return path_loss.uma_environment_height(geometry, uniform)


def _correlated_normals(
    environment: Environment, ends: LinkEnds, column: np.ndarray
) -> dict[str, np.ndarray]:
    """A standard Gaussian [L] for each parameter, correlated over the ground and with the others.

    Step 4 asks for both, whether or not the rays are spatially consistent.
    """
    table, draws = environment.table, environment.draws(ends, column)
    fields = np.stack([draws.field(name, table.distance[name][column]) for name in PARAMETERS])
    # normals = chol(correlation) fields
    roots = np.linalg.cholesky(table.correlation)[column]
    return dict(zip(PARAMETERS, np.einsum("lij,jl->il", roots, fields), strict=True))
