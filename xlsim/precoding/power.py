"""Power allocation. Each slot has the whole transmit power to share among its users.

The rules here take the ``gains``, ``user_noise`` and ``together`` of ``PowerRule.allocate``.
"""

from typing import Annotated, Any

from xlsim.core import ops, tensors
from xlsim.core.ops import Tensor
from xlsim.core.part import Part
from xlsim.core.settings import Choice
from xlsim.core.traits import Traits
from xlsim.precoding.noise import Noise, offer_profile, power_per_drop, spread_over_users
from xlsim.scheduling.grouping import sum_over_companions

_SQUARINGS = 50  # of a matrix, which raise it to the power 2**50
_LEAST_NOISE = 1e-30  # over the highest gain; it keeps all users coupled at zero noise


def equal(gains: Tensor, noise: Tensor, together: Tensor) -> Tensor:
    """The same share for each user of a slot."""
    return 1 / ops.count(together, dtype="float64")


def water_filling(gains: Tensor, noise: Tensor, together: Tensor) -> Tensor:
    """The shares that maximise the sum rate if there is no interference, as under ZF.

    They are ``max(level - floor[u], 0)`` with ``floor[u] = noise[u] / gains[u, u]``, at the level
    where they sum to 1.
    """
    own_gain = ops.diagonal(gains)
    floor, is_reached = ops.ratio(noise, own_gain), own_gain > 0
    # heights[u, k]: how far the floor of user u is above that of user k, in the same slot.
    are_rivals = together & is_reached[:, None, :]
    heights = ops.keep(floor[:, :, None] - floor[:, None, :], are_rivals)
    # A user gets power if the budget suffices to fill all others up to its floor.
    is_active = is_reached & (ops.sum(ops.maximum(heights, 0.0), -1) < 1)
    # level - floor[u] = (1 - sum over the active k of heights[u, k]) / their number
    are_sharing = are_rivals & is_active[:, None, :]
    left_over = 1 - ops.sum(ops.keep(heights, are_sharing), -1)
    return ops.keep(ops.ratio(left_over, ops.count(are_sharing, dtype="float64")), is_active)


def max_min(gains: Tensor, noise: Tensor, together: Tensor) -> Tensor:
    """The shares that maximise the lowest SINR of each slot, interference included.

    All SINRs are then equal. As the shares p sum to 1, that means ``C p = p / SINR``, with

        C[u, k] = (gains[u, k] if k != u else 0) / gains[u, u] + noise[u] / gains[u, u]

    So p is the dominant eigenvector of C. Users that no beam reaches are left out.
    """
    own_gain, is_diagonal = ops.diagonal(gains), ops.eye(gains.shape[-1])
    is_reached = own_gain > 0
    are_coupled = together & is_reached[:, :, None] & is_reached[:, None, :]
    noise = noise + _LEAST_NOISE * ops.max(own_gain, -1, keepdims=True)
    coupling = ops.ratio(ops.keep(gains, ~is_diagonal) + noise[:, :, None], own_gain[:, :, None])

    def with_unit_sum(matrix: Tensor) -> Tensor:
        """Each slot's block of the matrix, divided by the sum of its entries."""
        totals = sum_over_companions(ops.sum(matrix, -1), together)
        return matrix * ops.ratio(1.0, totals)[:, :, None]

    def square(_: Tensor, matrix: Tensor) -> tuple[Tensor]:
        return (with_unit_sum(ops.matmul(matrix, matrix)),)

    # Every column of a high power of C is a multiple of that eigenvector. Adding the identity
    # changes no eigenvector, and keeps the powers from oscillating.
    identity = ops.cast(is_diagonal & are_coupled, "float64")
    start = with_unit_sum(ops.keep(coupling, are_coupled)) + identity
    (high_power,) = ops.repeat(_SQUARINGS, square, (start,))
    return ops.sum(high_power, -1)


RULES = {"equal": equal, "water_filling": water_filling, "max_min": max_min}


class PowerRule(Part):
    """The base class of rules that share the transmit power among the users of each slot.

    A subclass writes ``allocate``, which returns a weight for each user. The powers are

        p[u] = tx_power weight[u] / (the sum of the weights in the slot of u)

    Call:
        effective: ``h @ g`` [B, U, U] complex, for beams of unit norm.
        noise_power, tx_power: One value or [B], in the same linear unit.
        slots: [B, U]: each user's slot. None: a single slot.
        user_noise: [B, U]: each user's noise plus the interference that it expects from other
            cells, in that unit. None: ``noise_power`` for all.

    Returns:
        The powers [B, U], in the unit of ``tx_power``.

    Example:
        >>> import xlsim
        >>> class Inverting(xlsim.PowerRule):
        ...     def allocate(self, gains):
        ...         return 1 / xlsim.to_numpy(gains).diagonal(axis1=1, axis2=2)
        >>> xlsim.to_numpy(Inverting()([[[1, 0], [0, 2]]], 0.1, tx_power=5)).tolist()
        [[4.0, 1.0]]
    """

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
        """The powers [B, U]. The class describes the arguments."""
        gains = _power_gains(effective)
        noise = Noise.check(noise_power, user_noise, gains)
        tx_power = power_per_drop("tx_power", tx_power, gains)
        valid = tensors.require_finite("effective", gains) & noise.valid
        valid &= tensors.require_power("tx_power", tx_power)
        if slots is None:
            slots = ops.full(ops.shape(gains)[:2], 0, "int32")
        together = ops.same(tensors.per_user("slots", slots, gains))

        with offer_profile(noise, gains):
            weights = self._invoke(
                self.allocate,
                ops.keep(gains, together),
                noise=ops.ratio(noise.per_drop, tx_power),
                user_noise=ops.ratio(noise.per_user, tx_power),
                together=together,
            )
        description = f"the result of {type(self).__name__}.allocate"
        weights = tensors.per_user(description, weights, gains)
        valid &= tensors.require_power(description, weights)
        shares = ops.ratio(weights, sum_over_companions(weights, together))
        return ops.set_nan(ops.cast(tx_power * shares, self.real_dtype), valid)


def _power_gains(effective: Any) -> Tensor:
    """``|effective|^2`` in float64, after checking that it is [B, U, U]."""
    effective = ops.convert(effective)
    num_users = effective.shape[-2] if len(effective.shape) > 1 else None
    sizes = {"drops": None, "users": None, "beams": num_users}
    return ops.abs2(tensors.shaped("effective", effective, "complex128", **sizes))


class PowerAllocation(PowerRule):
    """The usual ways to share the transmit power P among the K users of a slot.

    With the effective channel e and each user's noise N:

        "equal"           p[u] = P / K
        "water_filling"   p[u] = max(level - N[u] / |e[u, u]|^2, 0): the highest sum rate, if
                          there is no interference
        "max_min"         the highest SINR that all users can have, interference included

    Args:
        rule: One of these. ``Downlink(power=...)`` takes the same words.

    Call:
        As for ``PowerRule``.

    Returns:
        The powers [B, U], which sum to P in each slot.

    Example:
        >>> import xlsim
        >>> rule = xlsim.PowerAllocation("water_filling")
        >>> xlsim.to_numpy(rule([[[1, 0], [0, 2]]], noise_power=1, tx_power=3)).tolist()
        [[1.125, 1.875]]
    """

    traits = Traits(rows_independent=True, basis_independent=True, pose_independent=True)

    def __init__(self, rule: Annotated[str, Choice(*RULES)] = "equal", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.rule = rule

    def allocate(self, gains: Tensor, noise: Tensor, together: Tensor) -> Tensor:  # type: ignore[override]
        # Each user's noise comes by the profile, so a subclass may pass on just these three.
        return RULES[self.rule](gains, spread_over_users(noise, gains), together)
