"""Scatterers that the users of a drop share, and their least-squares gains.

Shapes: B drops, U users, N elements, Q polarisations, and S places for scatterers. A place that
holds no scatterer is not active.
"""

from typing import NamedTuple

import numpy as np

from xlsim.core import nullspace, ops
from xlsim.core.ops import Tensor
from xlsim.estimation import spherical
from xlsim.estimation.aperture import Aperture
from xlsim.estimation.envelope import Envelope, taper
from xlsim.estimation.spherical import LEAST_NOISE, UNKNOWNS_PER_WAVE, Waves

_FAINTEST = 3e-5  # of the users' power; a weaker scatterer is left out
_RIDGE = 1e-4  # of an atom's energy: keeps two scatterers at one place from growing without bound
_EMPTY_RIDGE = 1e-9  # for a place that is not active, whose atom is zero


class Scattered(NamedTuple):
    """The waves of scatterers, from the array's centre.

    Attributes:
        state: [B, S, D + 1]: their direction cosines and inverse ranges.
        active: [B, S] bool.
        gains: [B, U, Q S] complex, for each user and polarisation.
    """

    state: Tensor
    active: Tensor
    gains: Tensor

    @classmethod
    def none(cls, users: Waves, num_places: int, num_ports: int) -> "Scattered":
        """Empty places, for the drops and users of some waves."""
        drops, num_users, _ = ops.shape(users.state)
        dtype = ops.dtype(users.state)
        zeros = ops.full((drops, num_users, num_ports * num_places), 0, dtype)
        return cls(
            state=ops.full((drops, num_places, users.state.shape[-1]), 0, dtype),
            active=ops.full((drops, num_places), False, "bool"),
            gains=ops.complex(zeros, zeros),
        )

    def atoms(self, law: Tensor, aperture: Aperture) -> Tensor:
        """[B, Q S, N]: the waves with the amplitudes of a ``law``, each on one polarisation."""
        waves = spherical.centred(self.state)
        amplitudes = ops.keep(taper(waves, law, aperture), self.active[..., None])
        atoms = ops.scale(spherical.response(waves, aperture.points), amplitudes)
        return spherical.on_each_port(atoms, aperture)

    def channel(self, envelope: Envelope, aperture: Aperture) -> Tensor:
        """[B, U, N]: ``gains @ atoms``, where each user sees the array."""
        h = ops.matmul(self.gains, self.atoms(envelope.law, aperture))
        return ops.keep(h, envelope.visible(aperture))


class GainFit(NamedTuple):
    """The result of ``fit_gains``.

    Attributes:
        scatterers: With their new gains.
        channel: [B, U, N]: the part of the measurements that they explain.
        evidence: [B, S]: the power that only this scatterer explains, over the noise, summed over
            users and polarisations. Noise alone gives about 1 for each of those.
        snapshots: [B, S, N]: the users' residuals with one scatterer put back, combined. So each
            is a measurement of that scatterer alone, with unit norm.
    """

    scatterers: Scattered
    channel: Tensor
    evidence: Tensor
    snapshots: Tensor


def without_direct_waves(y: Tensor, waves: Waves, amplitudes: Tensor, aperture: Aperture) -> Tensor:
    """[B, U, N]: what is left of ``y`` once each user's own wave is fitted and taken away."""
    gain = spherical.gains(y, waves, amplitudes, aperture)
    return y - spherical.rebuilt(waves, gain, amplitudes, aperture)


def fit_gains(
    y: Tensor,
    waves: Waves,
    envelope: Envelope,
    amplitudes: Tensor,
    scatterers: Scattered,
    aperture: Aperture,
) -> GainFit:
    """Fit the scatterers' gains to what the users' own ``waves`` leave of ``y`` [B, U, N]."""
    atoms = scatterers.atoms(envelope.law, aperture)
    visible = envelope.visible(aperture)
    so_far = ops.matmul(scatterers.gains, atoms)
    # Where a user sees nothing the model stands in, so that all users share one inverse.
    unexplained = without_direct_waves(y - so_far, waves, amplitudes, aperture)
    target = so_far + ops.keep(unexplained, visible)

    # gains = target A^H inv(A A^H + ridge), for the atoms A
    inverse = _regularised_inverse(ops.gram(atoms))
    matched = ops.matmul(target, ops.conj(atoms), transpose_b=True)
    gains = ops.matmul(matched, ops.cast(inverse, ops.dtype(y)))
    residual = ops.keep(target - ops.matmul(gains, atoms), visible)

    weights = _user_weights(residual, visible, scatterers.active, aperture)
    # strength = sum_u w[u] |gains[u]|^2;  an atom's energy outside the others' span = 1 / inv[s, s]
    strength = ops.sum(weights * ops.abs2(gains), 1)
    own_energy = ops.cast(ops.ratio(1.0, ops.diagonal(ops.real(inverse))), ops.real_dtype(y))
    mean_energy = _sum_over_ports(ops.mean(ops.abs2(gains), 1) * own_energy, aperture)
    evidence = _sum_over_ports(strength * own_energy, aperture)
    evidence = ops.keep(evidence, mean_energy > _FAINTEST * aperture.size)

    # snapshot[s] = sum_u w[u] conj(gains[u, s]) (residual[u] + gains[u, s] A[s])
    combined = ops.matmul(ops.swapaxes(ops.conj(ops.scale(gains, weights))), residual)
    is_own_port = np.repeat(aperture.port_masks, scatterers.active.shape[1], axis=0)
    snapshots = ops.keep(combined, ops.convert(is_own_port)) + ops.scale(atoms, strength[..., None])
    snapshots = ops.normalise(_sum_over_ports(snapshots, aperture))
    return GainFit(scatterers._replace(gains=gains), target - residual, evidence, snapshots)


def _regularised_inverse(gram: Tensor) -> Tensor:
    gram = ops.cast(gram, "complex128")
    ridge = _RIDGE * ops.diagonal(ops.real(gram)) + _EMPTY_RIDGE
    load = ridge[..., None] * ops.eye(gram.shape[-1], "float64")
    return nullspace.invert(ops.complex(ops.real(gram) + load, ops.imag(gram))).matrix


def _user_weights(residual: Tensor, visible: Tensor, active: Tensor, aperture: Aperture) -> Tensor:
    """w [B, U, 1]: the share of the elements that a user sees, over its noise."""
    dtype = ops.real_dtype(residual)
    num_visible = ops.count(visible, dtype=dtype)[..., None]
    unknowns = aperture.num_ports * (UNKNOWNS_PER_WAVE + ops.count(active, dtype=dtype))
    degrees_of_freedom = ops.maximum(num_visible - unknowns[:, None, None], 1.0)
    noise = ops.sum(ops.abs2(residual), -1, keepdims=True) / degrees_of_freedom + LEAST_NOISE
    return num_visible / aperture.size / noise


def _sum_over_ports(values: Tensor, aperture: Aperture) -> Tensor:
    """[B, Q S, ...] to [B, S, ...]."""
    num_places = values.shape[1] // aperture.num_ports
    return ops.sum(ops.reshape(values, (-1, aperture.num_ports, num_places, *values.shape[2:])), 1)
