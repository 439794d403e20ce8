"""The rays of a user that has moved: procedure A of TR 38.901 V19.1.0, clause 7.6.3.2.

The clause gives the change of a delay and of four angles over one short step. Those are the steps
of a ray that comes by mirrors from a fixed image of the array, one path length D away. So they add
up in closed form. After a shift s, a ray that arrived along ``a`` and left along ``e`` has

    length = |D a - s|,    arriving = (D a - s) / length,    leaving = (D e + R s) / length

where R is the mirrors' turn of equation 7.6-10b. Its phase follows its length, which is its Doppler
shift. Shapes are those of ``Taps``.
"""

import numpy as np

from xlsim.channel.standard.environment import Environment, LinkEnds
from xlsim.channel.standard.rays import Rays, power_decay
from xlsim.channel.standard.taps import Taps
from xlsim.core.units import SPEED_OF_LIGHT

_UP = np.array([1e-12, 0, 1])  # a little off, so that a vertical ray has an azimuth too


def moved_taps(
    environment: Environment,
    ends: LinkEnds,
    rays: Rays,
    taps: Taps,
    first_arrival: np.ndarray,
    shifts: np.ndarray,
) -> Taps:
    """The ``taps`` of some ``rays``, after their users have moved by ``shifts`` [L, 3].

    Args:
        first_arrival: [L]: the length of the shortest path before that, in metres.
    """
    shifts = shifts[:, None, None]
    before = first_arrival[:, None, None] + SPEED_OF_LIGHT * taps.delay
    to_image = before[..., None] * taps.arriving - shifts
    after = np.linalg.norm(to_image, axis=-1)
    mirrored = _mirrored(shifts, taps, _handedness(environment, ends, rays))
    longer = after - before

    wavelength = SPEED_OF_LIGHT / (1e9 * environment.ghz)
    amplitude = np.sqrt(_power_change(environment, rays, longer / SPEED_OF_LIGHT))[..., None]
    factor = amplitude * np.exp(-2j * np.pi * longer / wavelength)
    return taps._replace(
        leaving=(before[..., None] * taps.leaving + mirrored) / after[..., None],
        arriving=to_image / after[..., None],
        coupling=taps.coupling * factor[..., None, None],
        source=taps.source * after / before,
        delay=taps.delay + longer / SPEED_OF_LIGHT,
    )


def _handedness(environment: Environment, ends: LinkEnds, rays: Rays) -> np.ndarray:
    """[L, P]: the clause's X, which is -1 if a cluster's mirrors swap left and right."""
    column = rays.large_scale.column
    distance = environment.table.distance["rays"][column]
    signs = environment.draws(ends, column).signs("mirrors", distance, environment.num_clusters)
    return np.hstack([np.ones((len(signs), 1)), signs])


def _mirrored(shifts: np.ndarray, taps: Taps, handedness: np.ndarray) -> np.ndarray:
    """[L, P, R, 3]: ``R s``, the user's shift as the array sees it along each ray."""
    theta_arriving, phi_arriving = _across(taps.arriving)
    theta_leaving, phi_leaving = _across(taps.leaving)

    def part_along(axis: np.ndarray) -> np.ndarray:
        return np.sum(shifts * axis, axis=-1, keepdims=True)

    return (
        -part_along(taps.arriving) * taps.leaving
        + part_along(theta_arriving) * theta_leaving
        - handedness[..., None, None] * part_along(phi_arriving) * phi_leaving
    )


def _across(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unit vectors theta and phi."""
    phi = np.cross(_UP, directions)
    phi /= np.linalg.norm(phi, axis=-1, keepdims=True)
    return np.cross(phi, directions), phi


def _power_change(environment: Environment, rays: Rays, later: np.ndarray) -> np.ndarray:
    """[L, P]: step 6 again, for rays that come ``later`` [L, P, R]. The direct path keeps all."""
    has_power = rays.powers > 0
    decay = power_decay(environment, rays.large_scale)[:, None]
    exponent = np.where(has_power, -decay * later[:, 1:].mean(axis=-1), -np.inf)
    change = np.exp(exponent - exponent.max(axis=1, keepdims=True, initial=-np.inf))
    change /= np.sum(change * rays.powers, axis=1, keepdims=True)
    return np.hstack([np.ones((len(change), 1)), change])
