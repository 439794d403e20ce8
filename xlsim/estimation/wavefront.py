"""Estimate a channel by fitting spherical waves to a few of its entries."""

from typing import Annotated, Any

import numpy as np

from xlsim.core import ops, tensors
from xlsim.core.ops import Tensor
from xlsim.core.settings import Elements, Integer, Length
from xlsim.core.traits import Traits
from xlsim.estimation import envelope, spherical
from xlsim.estimation.aperture import Aperture
from xlsim.estimation.base import Estimator, Report
from xlsim.estimation.direct import DirectSearch
from xlsim.estimation.reading import choose_elements
from xlsim.estimation.remainder import is_poor, weight
from xlsim.estimation.shared import SharedSearch
from xlsim.geometry.base import AntennaArray, checked_array

_FEWEST_PLACES = 8


class WavefrontFit(Estimator):
    """Fits a spherical wave for each user, and scatterers that all share, to some elements.

    ``h[u, m] = a[u, m] g[u] exp(-j 2 pi r[u, m] / wavelength) + sum_s c[u, s] b[s, m]``

    The position, the complex gain ``g``, the amplitudes ``a`` (path loss, element pattern and
    visibility), the scatterers' waves ``b`` and their number all come from the entries read. A call
    returns the rebuilt channel and the positions. ``report`` adds ``unexplained``, ``flagged`` and
    ``num_scatterers``. No gradient passes through it.

    Args:
        array: Of any shape and pose.
        elements: How many entries to read, or a list of them. None reads all, and then keeps what
            the model misses, as far as that stands out from the noise.
        max_scatterers: The most to look for in a drop.
        min_distance: Of a scatterer, for the search. None: three quarters of the array's diameter.

    Attributes:
        elements_read: Their ascending indices. Nothing else of ``h`` is looked at.
    """

    traits = Traits(rows_independent=True, pose_independent=True)

    def __init__(
        self,
        array: AntennaArray,
        elements: Elements = None,
        max_scatterers: Annotated[int, Integer(at_least=0, at_most=256)] = 0,
        min_distance: Length | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.array, self.elements = checked_array(array), elements
        self.max_scatterers, self.min_distance = max_scatterers, min_distance
        self.elements_read = choose_elements(array, elements)
        fewest = (_FEWEST_PLACES + 2 * max_scatterers) * array.num_polarizations
        if len(self.elements_read) < fewest:
            raise ValueError(
                f"elements must be at least {fewest} for a fit with max_scatterers="
                f"{max_scatterers}, got {len(self.elements_read)}"
            )
        self._whole = Aperture.of(array)
        self._seen = self._whole.part(self.elements_read)
        if np.linalg.matrix_rank(self._seen.points - self._seen.points[0]) < len(self._whole.basis):
            raise ValueError("the elements read must span the array, not only a line or a plane")
        self._direct, self._shared = DirectSearch(self._seen), None
        if max_scatterers:
            usual = max(0.75 * self._whole.diameter, spherical.NEAREST)
            nearest = min_distance / array.wavelength if min_distance else usual
            self._shared = SharedSearch(self._seen, max_scatterers, nearest)

    def estimate(self, h: Tensor, known: Report) -> Report:  # type: ignore[override]
        seen, whole = self._seen, self._whole
        y, power, valid = self._read(h, known)
        waves, shape = envelope.fitted(y, self._direct(y), seen)
        rest, scattered, count = y, None, ops.full(ops.shape(y)[:1], 0, "int32")
        if self._shared:
            waves, shape, scattered = self._shared(y, waves, shape)
            rest, count = y - scattered.channel(shape, seen), ops.count(scattered.active)

        amplitudes = envelope.envelope(waves, shape, seen)
        gain = spherical.gains(rest, waves, amplitudes, seen)
        residual = rest - spherical.rebuilt(waves, gain, amplitudes, seen)
        unexplained = ops.mean(ops.abs2(residual), -1)
        noise = (
            None
            if known.noise is None
            else ops.ratio(ops.cast(known.noise, self.real_dtype), power)
        )
        unknowns = ops.cast(count, self.real_dtype)[:, None] + 2.5
        flagged = is_poor(unexplained, noise, seen.size, unknowns * seen.ports.shape[1])
        flagged |= envelope.is_guessed(shape, seen)

        size = ops.set_nan(ops.root(power), valid)[..., None]
        if seen.size == whole.size:
            lost = 1 - weight(residual, noise, seen)
            fit = ops.scale(y - ops.scale(residual, lost[..., None]), size)
        else:
            fit = self._rebuilt(waves, ops.scale(gain, size), shape)
            if scattered:
                fit += ops.scale(scattered.channel(shape, whole), size)
        return Report(
            fit,
            spherical.sources(waves, seen),
            flagged=flagged | (power == 0),
            unexplained=unexplained,
            num_scatterers=count,
            entries=ops.convert(seen.size),
        )

    def _read(self, h: Tensor, known: Report) -> tuple[Tensor, Tensor, Tensor]:
        """The entries at unit power, their power [B, U], and which drops are valid."""
        if known.combiner is not None:
            raise ValueError(
                "WavefrontFit reads single elements, but these were measured behind a combiner; "
                "use combiner='switches', or OMP or SOMP"
            )
        y = ops.stop_gradient(ops.take(h, self.elements_read, -1))
        power = ops.mean(ops.abs2(y), -1)
        valid = tensors.require_finite("the entries of h that are read", power)
        if known.elements is not None:
            wanted = ops.convert(self.elements_read, "int32")[:, None]
            found = ops.any(wanted == ops.convert(known.elements, "int32"), -1)
            rule = "WavefrontFit must read only elements that were measured; give both the same"
            valid &= ops.require(ops.all(found), rule)
        y = ops.scale(y, ops.inverse_root(power)[..., None])
        return ops.complex(*ops.materialise(ops.real(y), ops.imag(y))), power, valid

    def _rebuilt(self, waves: spherical.Waves, gain: Tensor, shape: envelope.Shape) -> Tensor:
        """The users' waves on all elements. A flat envelope is not worth computing."""

        def parts(amplitudes: Tensor | None) -> tuple[Tensor, Tensor]:
            h = spherical.rebuilt(waves, gain, amplitudes, self._whole)
            return ops.real(h), ops.imag(h)

        found = ops.cond(
            envelope.is_flat(shape, self._whole),
            lambda: parts(None),
            lambda: parts(envelope.envelope(waves, shape, self._whole)),
        )
        return ops.complex(*found)
