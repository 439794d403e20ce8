"""Zero-forcing from a Gram matrix, safe when some users cannot be told apart.

A Cholesky factorisation fails as a whole when two users coincide. Here the users are eliminated
one by one, and one that depends on those before it is set aside. It then shares the beams of the
users it depends on, and all others keep their nulls.
"""

from typing import NamedTuple

from xlsim.core import ops
from xlsim.core.ops import Tensor

# A user is flagged when nulling the others leaves less than this share of its gain.
FLAG_BELOW = 1e-3

# The smallest share that counts as independent, by the type of the Gram matrix. Short vectors have
# a double-precision one at both precisions, so that both set the same users aside.
_TOLERANCES = {"complex64": 1e-5, "complex128": 1e-13}

# A dependent user ignores the users that make up less than this share of it.
_INVOLVED = 1e-4


class Inverse(NamedTuple):
    """The result of ``invert``.

    Attributes:
        matrix: [B, U, U] complex128. ``h^H @ matrix`` holds the zero-forcing beams.
        residual: [B, U]: the share of a user's gain that is orthogonal to all other users.
    """

    matrix: Tensor
    residual: Tensor


def invert(gram: Tensor) -> Inverse:
    """Invert Gram matrices [B, U, U]."""
    return ops.compiled(_invert, work(gram))(gram)


def work(square: Tensor) -> int:
    """For ``ops.compiled``: the channel entries that matrices [B, U, U] usually stand for."""
    return 50 * ops.size(square)


def _invert(gram: Tensor) -> Inverse:
    tolerance = _TOLERANCES[ops.dtype(gram)]
    gram = ops.cast(gram, "complex128")
    lengths = ops.inverse_root(ops.diagonal(ops.real(gram)))
    scaling = lengths[:, :, None] * lengths[:, None, :]
    gram = ops.scale(gram, scaling)
    if (
        ops.can_read_values()
        and (plain := _plain_inverse(gram, lengths > 0, tolerance)) is not None
    ):
        return Inverse(ops.scale(plain, scaling), ops.ratio(1.0, ops.diagonal(ops.real(plain))))
    table, independent = _sweep(gram, tolerance)

    rows, columns = independent[:, :, None], independent[:, None, :]
    inverse = ops.keep(table, rows & columns)
    # Column d: the dependent user d as a combination of independent ones.
    involved = rows & ~columns & (ops.abs2(table) > _INVOLVED)
    matrix = ops.cond_to_save_work(
        ops.any(involved),
        lambda: inverse - ops.matmul(inverse, ops.keep(table, involved)),
        lambda: inverse,
    )
    residual = ops.keep(ops.ratio(1.0, ops.diagonal(ops.real(inverse))), ~ops.any(involved, -1))
    return Inverse(ops.scale(matrix, scaling), residual)


def _plain_inverse(gram: Tensor, is_there: Tensor, tolerance: float) -> Tensor | None:
    """What the sweep gives if it sets nobody aside, in a few eager steps. Else None.

    The sweep's test sums over the users to the trace of the inverse.
    """
    absent = ops.cast(~is_there[:, None] & ops.eye(gram.shape[-1]), "complex128")
    if (inverse := ops.inverse(gram + absent)) is None:
        return None
    size = ops.sum(ops.abs(ops.diagonal(ops.real(inverse))), -1)
    is_safe = ops.all(size < 1 / tolerance) & ops.all(ops.abs2(inverse) < 1 / tolerance**2)
    return inverse - absent if is_safe else None


def _sweep(gram: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Gauss-Jordan elimination in its Hermitian form, the sweep operator (Goodnight, 1979).

    For the set S of independent users and the rest D, the table ends with ``inv(G_SS)`` in its
    (S, S) block and ``-inv(G_SS) G_SD`` in its (S, D) block. Returns it, and S as a mask.
    """
    size = gram.shape[-1]

    users, least = ops.arange(size), ops.convert([tolerance])

    def eliminate(user: Tensor, real: Tensor, imag: Tensor, swept: Tensor) -> tuple[Tensor, ...]:
        return ops.fused(_eliminate, user, users, least, real, imag, swept)

    none = ops.full(ops.shape(gram)[:2], 0, "float64")
    real, imag, swept = ops.repeat(size, eliminate, (ops.real(gram), ops.imag(gram), none))
    return ops.complex(2 * swept[:, None] * ops.eye(size, "float64") - real, -imag), swept > 0


def _eliminate(
    user: Tensor, users: Tensor, least: Tensor, real: Tensor, imag: Tensor, swept: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    here = ops.cast(users == user, "float64")
    x, y = ops.take(real, user, 1), ops.take(imag, user, 1)
    pivot = ops.take(x, user, 1)[:, None]
    # Rounding errors reach the pivot multiplied by the user's coefficients in those before it.
    accept = pivot > least * (1 + ops.sum(swept * (x * x + y * y), -1, keepdims=True))
    weight = ops.ratio(1.0, ops.keep(pivot, accept))
    x = x - here  # makes one rank-one update serve for the pivot's row and column too
    u, v, x, y = ops.materialise(weight * x, weight * y, x, y)
    u, v, x, y = u[:, :, None], v[:, :, None], x[:, None, :], y[:, None, :]
    return real - (u * x + v * y), imag - (u * y - v * x), swept + ops.keep(here, accept)


def null_others(vectors: Tensor, among: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Zero-force short vectors [B, U, N], in double precision.

    Args:
        vectors: One channel for each user.
        among: [B, U, U] bool: which users null each other. None: all.

    Returns:
        Unit-norm beams [B, U, N] complex128, and the residuals [B, U] of ``Inverse``.
    """
    exact = ops.cast(vectors, "complex128")
    gram = ops.gram(exact)
    matrix, residual = invert(gram if among is None else ops.keep(gram, among))
    return ops.normalise(ops.matmul(ops.swapaxes(matrix), ops.conj(exact))), residual


def whitening(gram: Tensor) -> Tensor:
    """[B, N, N] complex128: what makes N vectors with this Gram matrix orthonormal, from the left.

    A vector that depends on those before it gets a row of zeros.
    """
    tolerance, size = _TOLERANCES[ops.dtype(gram)], gram.shape[-1]
    gram = ops.cast(gram, "complex128")
    lengths = ops.inverse_root(ops.diagonal(ops.real(gram)))
    gram = ops.scale(gram, lengths[:, :, None] * lengths[:, None, :])

    def remove(index: Tensor, rows: Tensor, norms: Tensor) -> tuple[Tensor, Tensor]:
        row = ops.take(rows, index, 1)[:, None]
        overlap = ops.matmul(rows, ops.conj(ops.matmul(row, gram)), transpose_b=True)
        pivot = ops.real(ops.take(overlap, index, 1))
        pivot = ops.keep(pivot, pivot > tolerance * ops.sum(ops.abs2(row), -1))
        later = ops.keep(ops.ratio(1.0, pivot), ops.arange(size) > index)[..., None]
        here = ops.keep(ops.inverse_root(pivot), ops.arange(size) == index)
        return rows - ops.times(ops.scale(overlap, later), row), norms + here

    start = ops.broadcast_to(ops.eye(size, "complex128"), ops.shape(gram))
    rows, norms = ops.repeat(size, remove, (start, 0 * lengths))
    return ops.scale(rows, norms[:, :, None] * lengths[:, None, :])
