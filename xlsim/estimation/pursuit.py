"""Orthogonal matching pursuit on a grid of plane or spherical waves."""

from typing import Any

from xlsim.core import checks, nullspace, ops, tensors
from xlsim.core.ops import Tensor
from xlsim.core.settings import Count, Length
from xlsim.core.traits import Traits
from xlsim.estimation import dictionary, spherical
from xlsim.estimation.aperture import Aperture
from xlsim.estimation.base import Estimator, Report
from xlsim.geometry.base import AntennaArray, checked_array


def pursue(y: Tensor, atoms: Tensor, paths: int, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Choose ``paths`` atoms [G, N] for each set of measurements ``y`` [R, K, N], one by one.

    A set stops early when its residual has fallen to its ``noise`` [R].

    Returns:
        The atoms' indices [R, paths], and their least-squares gains [R, K, paths].
    """
    (rows, snapshots, size), dtype = ops.shape(y), ops.real_dtype(y)
    (unit,) = ops.materialise(ops.as_real(ops.normalise(atoms)))

    def add(step: Tensor, rest: Tensor, basis: Tensor, chosen: Tensor) -> tuple[Tensor, ...]:
        matched = ops.matched_power(ops.reshape(rest, (-1, size)), unit)
        power = ops.sum(ops.reshape(matched, (-1, snapshots, atoms.shape[0])), 1)
        best, is_needed = ops.argmin(-power, -1), ops.mean(ops.abs2(rest), (1, 2)) > noise
        is_needed |= step == 0
        new = ops.normalise(ops.take(atoms, best, 0))[:, None]
        new -= ops.matmul(ops.matmul(new, ops.conj(basis), transpose_b=True), basis)
        is_needed &= ops.sum(ops.abs2(new), (1, 2)) > 1e-4
        new = ops.keep(ops.normalise(new), is_needed[:, None, None])
        rest = rest - ops.matmul(ops.matmul(rest, ops.conj(new), transpose_b=True), new)
        here = (ops.arange(paths) == step) & is_needed[:, None]
        return rest, basis + ops.keep(new, here[..., None]), ops.where(here, best[:, None], chosen)

    zeros = ops.full((rows, paths, size), 0, dtype)
    start = y, ops.complex(zeros, zeros), ops.full((rows, paths), -1, "int32")
    chosen = ops.repeat(paths, add, start)[2]
    used = ops.keep(ops.take(atoms, ops.maximum(chosen, 0), 0), (chosen >= 0)[..., None])
    used, y = ops.cast(used, "complex128"), ops.cast(y, "complex128")
    matched = ops.matmul(y, ops.conj(used), transpose_b=True)
    gains = ops.matmul(matched, nullspace.invert(ops.gram(used)).matrix)
    return ops.maximum(chosen, 0), ops.cast(gains, ops.dtype(atoms))


class OMP(Estimator):
    """Orthogonal matching pursuit on the far-field DFT dictionary.

    It takes whatever ``UplinkPilots`` before it has measured, and stops at their noise.

    Args:
        array: Of any shape. Directions that no wave can have are left out of the dictionary.
        paths: The most atoms for a user.
        oversampling: Directions for each beam width, along each axis.
    """

    traits = Traits(rows_independent=True, pose_independent=True, costly_set_up=True)

    works_in_pieces = False  # each would make the dictionary anew

    def __init__(
        self, array: AntennaArray, paths: Count = 12, oversampling: Count = 1, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.array, self.paths, self.oversampling = checked_array(array), paths, oversampling
        self._whole = Aperture.of(array)
        self._cells = dictionary.cells(
            type(self).__name__, self._whole, oversampling, *self._rings()
        )

    def _rings(self) -> tuple[bool, float | None]:
        """Whether the dictionary has rings, and the distance of the nearest."""
        return False, None

    def estimate(self, h: Tensor, known: Report) -> Tensor:  # type: ignore[override]
        return self.across_subcarriers(known, 1)

    @ops.entry
    def across_subcarriers(self, measured: Any, count: int) -> Tensor:
        """Estimate so that each run of ``count`` drops shares its atoms, as subcarriers do.

        Args:
            measured: ``h`` [B count, U, M], or a ``Report`` of it.

        Returns:
            [B count, U, M].
        """
        known = measured if isinstance(measured, Report) else Report(measured)
        whole, count = self._whole, checks.integer("count", count)
        h = ops.stop_gradient(tensors.as_channel(known.h, self.complex_dtype, whole.size))
        if (h.shape[0] or 0) % count:
            raise ValueError(f"h must hold a multiple of {count} drops, got {h.shape[0]}")
        users, (cells,) = h.shape[1], ops.materialise(ops.convert(self._cells, self.real_dtype))

        def sets(x: Tensor) -> Tensor:
            x = ops.swapaxes(ops.reshape(x, (-1, count, users, x.shape[-1])), 1, 2)
            return ops.reshape(x, (-1, count, x.shape[-1]))

        y, atoms = self._measured(h, cells, known)
        valid = tensors.require_finite("h", power := ops.mean(ops.abs2(y), -1))
        noise = 1e-10 * power + (
            0 if known.noise is None else ops.cast(known.noise, self.real_dtype)
        )
        noise = ops.mean(sets(noise[..., None]), (1, 2))
        chosen, gains = pursue(sets(y), atoms, min(self.paths, y.shape[-1]), noise)

        def add(path: Tensor, found: Tensor) -> tuple[Tensor]:
            index = ops.take(chosen, path, 1)
            waves = spherical.centred(ops.take(cells, index % len(self._cells), 0)[:, None])
            is_own = ops.take(ops.convert(whole.ports.T > 0), index // len(self._cells), 0)
            wave = ops.keep(spherical.response(waves, whole.points), is_own[:, None])
            return (found + ops.times(ops.take(gains, path, 2)[..., None], wave),)

        (found,) = ops.repeat(chosen.shape[1], add, (ops.keep(sets(h), ops.convert(False)),))
        found = ops.swapaxes(ops.reshape(found, (-1, users, count, whole.size)), 1, 2)
        return ops.set_nan(ops.reshape(found, (-1, users, whole.size)), valid)

    def _measured(self, h: Tensor, cells: Tensor, known: Report) -> tuple[Tensor, Tensor]:
        """The measurements [B, U, N], and the atoms [Q G, N] as they would be measured."""
        points, ports = ops.convert(self._whole.points), ops.convert(self._whole.ports > 0)
        if known.elements is not None:
            h = ops.take(h, known.elements, -1)
            points, ports = (ops.take(x, known.elements, 0) for x in (points, ports))
        waves = spherical.response(spherical.centred(cells[None]), points)[0]
        atoms = ops.concatenate([ops.keep(waves, ports[:, q]) for q in range(ports.shape[1])], 0)
        if known.combiner is None:
            return h, atoms
        y, atoms = (ops.matmul(x, known.combiner, transpose_b=True) for x in (h, atoms))
        return y, atoms


class SOMP(OMP):
    """Simultaneous OMP on the polar dictionary of Cui and Dai (IEEE Trans. Commun., 2022).

    Each direction has rings at the ranges ``D^2 / (2 beta^2 wavelength s)`` for s = 0, 1, 2, ...,
    with D the array's longer side and beta = 1.2. A call has one subcarrier;
    ``across_subcarriers`` finds the atoms that several share.

    Args:
        array, paths, oversampling: As for ``OMP``.
        min_distance: Of the nearest ring. None: the array's diameter.
    """

    traits = Traits(rows_independent=True, pose_independent=True, costly_set_up=True)

    def __init__(
        self,
        array: AntennaArray,
        paths: Count = 12,
        oversampling: Count = 1,
        min_distance: Length | None = None,
        **kwargs: Any,
    ) -> None:
        self.min_distance = min_distance
        super().__init__(array, paths, oversampling, **kwargs)

    def _rings(self) -> tuple[bool, float | None]:
        return True, self.min_distance
