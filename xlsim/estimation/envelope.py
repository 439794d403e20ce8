"""How a wave's amplitude varies over the array: path loss, element pattern and visibility.

A law is a choice of path loss and element pattern, from those in ``channel.gains``. All users of a
drop have one law, and each sees its own rectangle of the elements. ``envelope_fit`` finds both.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xlsim.channel import gains
from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.estimation import spherical
from xlsim.estimation.aperture import Aperture
from xlsim.estimation.spherical import Waves

_PATTERNS = [pattern for pattern in gains.PATTERNS.values() if pattern]
FACTORS = [gains.free_space, *_PATTERNS]
LAWS = np.array(  # [laws, factors] bool: the factors of each law. The first law has none.
    [
        [has_loss, *(other is pattern for other in _PATTERNS)]
        for pattern, has_loss in itertools.product([None, *_PATTERNS], (False, True))
    ]
)
_LEAST_SQUARED_DISTANCE = 1e-4  # of the range: keeps the gain finite for a source on an element
_LEAST_LINES_READ = 3  # a rectangle is a guess if at most one in so many of its lines was seen


class Envelope(NamedTuple):
    """What sets the amplitudes of W waves.

    Attributes:
        law: [B]: a row of ``LAWS``.
        edges: [B, W, 4]: the first column that a user sees and the first beyond, then those rows.
    """

    law: Tensor
    edges: Tensor

    @classmethod
    def flat(cls, waves: Waves, aperture: Aperture) -> "Envelope":
        """The same amplitude everywhere."""
        drops, num_waves, _ = ops.shape(waves.state)
        edges = ops.broadcast_to(_outer_edges(aperture), (drops, num_waves, 4))
        return cls(ops.full((drops,), 0, "int32"), edges)

    def is_flat(self, aperture: Aperture) -> Tensor:
        """One bool: whether the envelopes of all drops are."""
        return ops.all(self.law == 0) & ops.all(self.edges == _outer_edges(aperture))

    def visible(self, aperture: Aperture) -> Tensor:
        """[B, W, N] bool: the elements that each user sees."""
        columns, rows = aperture.lines
        return is_between(self.edges[..., :2], columns) & is_between(self.edges[..., 2:], rows)

    def amplitudes(self, waves: Waves, aperture: Aperture) -> Tensor:
        """[B, W, N], up to a factor for each wave."""
        return ops.keep(taper(waves, self.law, aperture), self.visible(aperture))

    def is_guessed(self, aperture: Aperture) -> Tensor:
        """[B, W] bool: whether a user saw none of the elements read in most of its lines."""

        def has_few_lines(visible: Tensor, span: Tensor, lines: np.ndarray) -> Tensor:
            lines_read = np.unique(lines)
            is_member = ops.convert(lines[:, None] == lines_read, "float32")
            num_seen = ops.count(ops.matmul(visible, is_member) > 0)
            return _LEAST_LINES_READ * num_seen <= ops.count(is_between(span, lines_read))

        def check() -> Tensor:
            visible = ops.cast(self.visible(aperture), "float32")
            columns, rows = aperture.lines
            has_few_columns = has_few_lines(visible, self.edges[..., :2], columns)
            return has_few_columns | has_few_lines(visible, self.edges[..., 2:], rows)

        def nobody() -> Tensor:
            return ops.full(ops.shape(self.edges)[:2], False, "bool")

        return ops.cond(self.is_flat(aperture), nobody, check)


def _outer_edges(aperture: Aperture) -> Tensor:
    num_columns, num_rows = aperture.num_lines
    return ops.convert([0, num_columns, 0, num_rows], "int32")


def is_between(span: Tensor, lines: np.ndarray) -> Tensor:
    """[..., N] bool: whether each of ``lines`` [N] is in a ``span`` [..., 2], without its end."""
    numbers = ops.convert(lines, "int32")
    return (numbers >= span[..., :1]) & (numbers < span[..., 1:])


def taper(waves: Waves, law: Tensor, aperture: Aperture) -> Tensor:
    """[B, W, N]: the amplitudes by the ``law`` [B] alone, up to a factor for each wave."""
    ones = ops.full((*ops.shape(waves.state)[:2], aperture.size), 1, ops.dtype(waves.state))
    has_factor = ops.take(ops.convert(LAWS), law, 0)
    product = ones
    for number, factor in enumerate(FACTORS):
        compute = functools.partial(factor_amplitudes, factor, waves, aperture)
        amplitudes = ops.cond(ops.any(has_factor[:, number]), compute, lambda: ones)
        product = product * spherical.where_drops(has_factor[:, number], amplitudes, ones)
    return product


def factor_amplitudes(factor: Callable[..., Tensor], waves: Waves, aperture: Aperture) -> Tensor:
    """[B, W, N]: the root of one power gain."""
    inverse_range = ops.maximum(waves.state[..., -1, None], 0.0)
    offsets = spherical.offsets_from_anchor(waves, aperture.points)
    bearing = ops.cast(spherical.bearing(waves, aperture), ops.dtype(inverse_range))
    # From element to source, in units of the range, which may be infinite: bearing - rho p.
    legs = []
    for axis, components in enumerate(aperture.basis.T):
        element = sum(
            float(share) * offset for share, offset in zip(components, offsets, strict=True)
        )
        legs.append(bearing[..., axis, None] - inverse_range * element)
    distance = ops.sqrt(spherical.squared_length(legs) + _LEAST_SQUARED_DISTANCE)
    gain = factor(aperture, gains.seen_by_elements(aperture, tuple(legs)), distance)
    if factor is gains.free_space:  # without its constant, so that the gain is near 1
        gain = gain * (4 * np.pi / aperture.wavelength) ** 2
    return ops.root(gain)
