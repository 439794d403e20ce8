"""Orthogonal slots for a precoder that knows nothing of slots.

The users of a slot differ in number from drop to drop, so the absent ones cannot be cut out. Zeros
in their place would make a matrix inverse fail. They get stand-ins: faint channels orthogonal to
the slot's users, which leave the beams of a linear precoder as they would be without them.
"""

from collections.abc import Callable

from xlsim.core import nullspace, ops
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws

_FAINT = 1e-3  # the norm of a stand-in, over the root mean square of the users present


def precode_by_slot(precode: Callable[[Tensor], Tensor], h: Tensor, slots: Tensor) -> Tensor:
    """Call ``precode``, [B, U, M] to [B, U, M], once for each slot, and gather the beams."""
    _, num_users, num_elements = h.shape
    draws = Draws(0, ops.arange(1, "int64"))
    random = draws.complex_normal("stand-in", (num_users, num_elements), ops.real_dtype(h))

    def beams_of(slot: Tensor) -> Tensor:
        is_present = (slots == slot)[:, :, None]
        present = ops.keep(h, is_present)
        stand_ins = ops.stop_gradient(_stand_ins(random, present, is_present))
        return ops.keep(precode(present + stand_ins), is_present)

    # The first call stands outside the loop, where a layer may create its weights.
    _, beams = ops.while_loop(
        lambda slot, _: slot <= ops.max(slots),
        lambda slot, beams: (slot + 1, beams + beams_of(slot)),
        (ops.convert(1, "int32"), beams_of(0)),
        limit=num_users,
    )
    return beams


def _stand_ins(random: Tensor, present: Tensor, is_present: Tensor) -> Tensor:
    """[B, U, M]: faint rows for the absent users, orthogonal to the channels ``present``."""
    # r - r h^H inv(h h^H) h
    inverse = ops.cast(nullspace.invert(ops.gram(present)).matrix, ops.dtype(present))
    overlap = ops.matmul(random, ops.conj(present), transpose_b=True)
    orthogonal = random - ops.matmul(ops.matmul(overlap, inverse), present)

    energy = ops.sum(ops.abs2(present), (1, 2), keepdims=True)
    num_present = ops.count(is_present, 1, ops.real_dtype(present))[:, None]
    usual_norm = ops.root(ops.ratio(energy, num_present))
    norm = _FAINT * ops.where(usual_norm > 0, usual_norm, 1.0)
    return ops.keep(ops.scale(ops.normalise(orthogonal), norm), ~is_present)
