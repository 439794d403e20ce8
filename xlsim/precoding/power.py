"""Power allocation. Each slot has the whole transmit power to share among its users."""

from typing import Annotated, Any

from xlsim.core import ops, tensors
from xlsim.core.ops import Tensor
from xlsim.core.part import Part
from xlsim.core.settings import Choice
from xlsim.core.traits import Traits
from xlsim.precoding.noise import Noise, offer_profile, power_per_drop, spread_over_users

_SQUARINGS = 50


def equal(gains: Tensor, noise: Tensor, together: Tensor) -> Tensor:
    """The same share for each user of a slot. ``PowerRule.allocate`` explains the arguments."""
    return 1 / ops.count(together, dtype="float64")


def water_filling(gains: Tensor, noise: Tensor, together: Tensor) -> Tensor:
    """The shares that maximise the sum rate if there is no interference, as under ZF."""
    own = ops.diagonal(gains)
    floor, reached = ops.ratio(noise, own), own > 0
    others = together & reached[:, None, :]
    # A user gets power if the budget suffices to fill all others up to its floor.
    depths = ops.keep(floor[:, :, None] - floor[:, None, :], others)
    active = reached & (ops.sum(ops.maximum(depths, 0.0), -1) < 1)
    sharing = others & active[:, None, :]
    share = ops.ratio(
        1 - ops.sum(ops.keep(depths, sharing), -1), ops.count(sharing, dtype="float64")
    )
    return ops.keep(share, active)


def max_min(gains: Tensor, noise: Tensor, together: Tensor) -> Tensor:
    """The shares that maximise the lowest SINR of each slot, interference included.

    All SINRs are then equal, and the shares are the Perron vector of the matrix with entries
    ``(interference gain[u, k] + noise) / gain[u, u]``. Users that no beam reaches are left out.
    """
    own, identity = ops.diagonal(gains), ops.eye(gains.shape[-1])
    reached = own > 0
    pairs = together & reached[:, :, None] & reached[:, None, :]
    noise = noise + 1e-30 * ops.max(own, -1, keepdims=True)
    coupling = ops.ratio(ops.keep(gains, ~identity) + noise[:, :, None], own[:, :, None])

    def normalised(matrix: Tensor) -> Tensor:
        totals = ops.sum(ops.keep(ops.sum(matrix, -1)[:, None, :], together), -1)
        return matrix * ops.ratio(1.0, totals)[:, :, None]

    # Adding the identity changes no eigenvector, and keeps the powers from oscillating.
    start = normalised(ops.keep(coupling, pairs)) + ops.cast(identity & pairs, "float64")
    (limit,) = ops.repeat(_SQUARINGS, lambda _, x: (normalised(ops.matmul(x, x)),), (start,))
    return ops.sum(limit, -1)


RULES = {"equal": equal, "water_filling": water_filling, "max_min": max_min}


class PowerRule(Part):
    """Shares the transmit power among the users of each slot. A subclass writes ``allocate``."""

    def allocate(self, gains: Tensor) -> Tensor:
        """Weights [B, U] of at least 0. Each slot's power is shared out in proportion to them.

        ``gains`` [B, U, U] float64 is the power gain of beam k at user u, zero between slots. It
        may also name ``noise`` [B, 1], the noise power over the transmit power; ``user_noise``
        [B, U], the same for each user, with the interference that it expects from other cells; and
        ``together`` [B, U, U], whether two users share a slot.
        """
        raise NotImplementedError(f"{type(self).__name__} must define allocate(self, gains)")

    def call(
        self,
        effective: Any,
        noise_power: Any,
        tx_power: Any = 1.0,
        slots: Any = None,
        *,
        user_noise: Any = None,
    ) -> Tensor:
        """The powers [B, U].

        Args:
            effective: ``h @ g`` [B, U, U], for beams of unit norm.
            noise_power: One value, or [B].
            tx_power: Likewise.
            slots: [B, U]. None: a single slot.
            user_noise: [B, U]: each user's noise plus the interference that it expects from other
                cells. None: ``noise_power`` for all.
        """
        effective = ops.convert(effective)
        sizes = {"drops": None, "users": None, "beams": effective.shape[-2:][0]}
        gains = ops.abs2(tensors.shaped("effective", effective, "complex128", **sizes))
        noise = Noise.check(noise_power, user_noise, gains)
        tx_power = power_per_drop("tx_power", tx_power, gains)
        valid = tensors.require_finite("effective", gains)
        valid &= noise.valid
        valid &= tensors.require_power("tx_power", tx_power)
        if slots is None:
            slots = ops.full(ops.shape(gains)[:2], 0, "int32")
        together = ops.same(tensors.per_user("slots", slots, gains))
        known = {
            "noise": ops.ratio(noise.per_drop, tx_power),
            "user_noise": ops.ratio(noise.per_user, tx_power),
            "together": together,
        }
        result = f"the result of {type(self).__name__}.allocate"
        with offer_profile(noise, gains):
            weights = self._invoke(self.allocate, ops.keep(gains, together), **known)
        weights = tensors.per_user(result, weights, gains)
        valid &= tensors.require_power(result, weights)
        shares = ops.ratio(weights, ops.sum(ops.keep(weights[:, None, :], together), -1))
        return ops.set_nan(ops.cast(tx_power * shares, self.real_dtype), valid)


class PowerAllocation(PowerRule):
    """The usual ways to share the transmit power.

    Args:
        rule: "equal", "water_filling" (most sum rate without interference) or "max_min" (SINR).
    """

    traits = Traits(rows_independent=True, basis_independent=True, pose_independent=True)

    def __init__(self, rule: Annotated[str, Choice(*RULES)] = "equal", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.rule = rule

    def allocate(self, gains: Tensor, noise: Tensor, together: Tensor) -> Tensor:  # type: ignore[override]
        return RULES[self.rule](gains, spread_over_users(noise, gains), together)
