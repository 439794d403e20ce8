"""Orthogonal slots for a precoder that knows nothing of slots."""

from collections.abc import Callable

from xlsim.core import nullspace, ops
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws

_FAINT = 1e-3  # amplitude of a stand-in, against the mean of the users present


def precode_by_slot(precode: Callable[[Tensor], Tensor], h: Tensor, slots: Tensor) -> Tensor:
    """Call ``precode``, [B, U, M] to [B, U, M], once for each slot, and gather the beams.

    The users of a slot differ in number from drop to drop, so the absent ones cannot be cut out.
    Zeros in their place would make a matrix inverse fail. They get faint channels orthogonal to the
    slot's users, which leave the beams of a linear precoder as they would be without them.
    """
    _, num_users, num_elements = h.shape
    draws = Draws(0, ops.arange(1, "int64"))
    random = draws.complex_normal("stand-in", (num_users, num_elements), ops.real_dtype(h))

    def serve(slot: Tensor) -> Tensor:
        present = (slots == slot)[:, :, None]
        seen = ops.keep(h, present)
        inverse, _ = nullspace.invert(ops.gram(seen))
        overlap = ops.matmul(random, ops.conj(seen), transpose_b=True)
        apart = random - ops.matmul(ops.matmul(overlap, ops.cast(inverse, ops.dtype(h))), seen)
        energy = ops.sum(ops.abs2(seen), (1, 2), keepdims=True)
        size = ops.root(ops.ratio(energy, ops.count(present, 1, ops.real_dtype(h))[:, None]))
        size = _FAINT * ops.where(size > 0, size, 1.0)
        stand_ins = ops.keep(ops.scale(ops.normalise(apart), size), ~present)
        return ops.keep(precode(seen + ops.stop_gradient(stand_ins)), present)

    # The first call stands outside the loop, where a layer may create its weights.
    _, beams = ops.while_loop(
        lambda slot, _: slot <= ops.max(slots),
        lambda slot, beams: (slot + 1, beams + serve(slot)),
        (ops.convert(1, "int32"), serve(0)),
        limit=num_users,
    )
    return beams
