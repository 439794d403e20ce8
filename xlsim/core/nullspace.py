"""Zero-forcing from a Gram matrix ``G = h h^H``, safe when some users cannot be told apart.

A Cholesky factorisation fails as a whole when two users coincide. Here the users are eliminated
one by one, and one whose channel is a combination of those before it is set aside. It then shares
the beams of the users it depends on, and all others keep their nulls.
"""

from typing import NamedTuple

from xlsim.core import ops
from xlsim.core.ops import Tensor

# A user is flagged when nulling the others leaves less than this share of its gain.
FLAG_BELOW = 1e-3

# The smallest share of a gain that counts as independent, by the type of the Gram matrix.
TOLERANCES = {"complex64": 1e-5, "complex128": 1e-13}

# A dependent user ignores the users that make up less than this share of it.
_LEAST_INVOLVEMENT = 1e-4

# The phase of a much smaller correlation might be rounding, and so counts for little.
_FAINT_CORRELATION = 1e-2

# Inverting one entry of a Gram matrix takes about as long as handling so many of a channel.
_WORK_PER_ENTRY = 50


class Inverse(NamedTuple):
    """The result of ``invert``.

    Attributes:
        matrix: [B, U, U] complex128. ``h^H @ matrix`` holds the zero-forcing beams.
        residual: [B, U]: the share of a user's gain that is orthogonal to all other users.
    """

    matrix: Tensor
    residual: Tensor


class Nulling(NamedTuple):
    """The result of ``null_others``.

    Attributes:
        beams: [B, U, N] complex128, of unit norm.
        residual: [B, U], as in ``Inverse``.
    """

    beams: Tensor
    residual: Tensor


def invert(gram: Tensor, *, keep_order: bool = True) -> Inverse:
    """Invert Gram matrices [B, U, U].

    Among users that depend on each other, the last is set aside. Without ``keep_order`` that is the
    last by ``tie_breakers``, so it does not matter how they are listed.
    """
    return ops.compiled(_invert, work(gram))(gram, keep_order)


def tie_breakers(gram: Tensor, counts: Tensor | None = None) -> Tensor:
    """[B, U] between -2 and 2: numbers that put users in an order which favours none.

    They follow from the phase of the sum of a user's correlations with the others. That is as good
    as random, but stays with the user however the users are listed.

    Args:
        gram: [B, U, U] complex128.
        counts: [B, U] bool: the others that count. None: all.
    """
    gram = ops.stop_gradient(gram)
    inverse_norms = ops.inverse_root(ops.diagonal(ops.real(gram)))
    of_others = inverse_norms if counts is None else ops.keep(inverse_norms, counts)
    scaling = inverse_norms[:, :, None] * of_others[:, None, :]
    scaling = ops.keep(scaling, ~ops.eye(gram.shape[-1]))
    real, imag = ops.sum(ops.real(gram) * scaling, -1), ops.sum(ops.imag(gram) * scaling, -1)
    return (real + imag) / (ops.sqrt(real * real + imag * imag) + _FAINT_CORRELATION)


def work(square: Tensor) -> int:
    """For ``ops.compiled``: the work on matrices [B, U, U], counted in entries of a channel."""
    return _WORK_PER_ENTRY * ops.size(square)


def null_others(vectors: Tensor, among: Tensor | None = None) -> Nulling:
    """Zero-force short vectors [B, U, N], in double precision.

    Args:
        vectors: One channel for each user.
        among: [B, U, U] bool: which users null each other. None: all.
    """
    vectors = ops.cast(vectors, "complex128")
    gram = ops.gram(vectors)
    inverse = invert(gram if among is None else ops.keep(gram, among), keep_order=False)
    # g^T = inv(G)^T conj(h)
    beams = ops.matmul(ops.swapaxes(inverse.matrix), ops.conj(vectors))
    return Nulling(ops.normalise(beams), inverse.residual)


def _invert(gram: Tensor, keep_order: bool) -> Inverse:
    tolerance = TOLERANCES[ops.dtype(gram)]
    gram = ops.cast(gram, "complex128")
    # With S = diag(G)^(-1/2), the matrix S G S has a unit diagonal, and inv(G) = S inv(S G S) S.
    inverse_norms = ops.inverse_root(ops.diagonal(ops.real(gram)))
    scaling = inverse_norms[:, :, None] * inverse_norms[:, None, :]
    correlation = ops.scale(gram, scaling)

    inverse = None
    if ops.can_read_values():
        inverse = _plain_inverse(correlation, inverse_norms > 0, tolerance)
    if inverse is None:
        by_sweeps = _inverse_by_sweeps if keep_order else _inverse_by_sorted_sweeps
        inverse = by_sweeps(correlation, tolerance)
    return Inverse(ops.scale(inverse.matrix, scaling), inverse.residual)


def _residual(inverse: Tensor) -> Tensor:
    """``1 / inv(G)[u, u]``, the gain that zero-forcing leaves to user u."""
    return ops.ratio(1.0, ops.diagonal(ops.real(inverse)))


def _plain_inverse(correlation: Tensor, has_channel: Tensor, tolerance: float) -> Inverse | None:
    """The back end's own inverse, which is quicker in eager code. None if a user may be dependent.

    A user passes the test in ``_eliminate`` if ``(1 + |coefficients|^2) / pivot < 1 / tolerance``.
    The left sides of all users sum to the trace of the inverse, so a small trace clears them all.
    """
    # A user with no channel gets a 1 on the diagonal, and loses it again afterwards.
    filler = ops.cast(~has_channel[:, None] & ops.eye(correlation.shape[-1]), "complex128")
    inverse = ops.inverse(correlation + filler)
    if inverse is None:
        return None
    trace = ops.sum(ops.abs(ops.diagonal(ops.real(inverse))), -1)
    if not (ops.all(trace < 1 / tolerance) & ops.all(ops.abs2(inverse) < 1 / tolerance**2)):
        return None
    inverse = inverse - filler
    return Inverse(inverse, _residual(inverse))


def _inverse_by_sorted_sweeps(correlation: Tensor, tolerance: float) -> Inverse:
    """``_inverse_by_sweeps``, with the users taken in the order of their ``tie_breakers``."""

    def reordered(matrix: Tensor, order: Tensor) -> Tensor:
        return ops.take_per_drop(ops.take_per_drop(matrix, order, 1), order, 2)

    places = ops.ranks(tie_breakers(correlation))
    is_elsewhere = places[:, None, :] != ops.arange(places.shape[1])[:, None]
    users = ops.argmin(ops.cast(is_elsewhere, "int32"), -1)  # who is at each place
    inverse = _inverse_by_sweeps(reordered(correlation, users), tolerance)
    return Inverse(reordered(inverse.matrix, places), ops.take_per_drop(inverse.residual, places))


def _inverse_by_sweeps(correlation: Tensor, tolerance: float) -> Inverse:
    """The inverse among the independent users S, and shared beams for the dependent users D."""
    table, is_independent = _sweep(correlation, tolerance)
    row_in_s, column_in_s = is_independent[:, :, None], is_independent[:, None, :]
    inverse = ops.keep(table, row_in_s & column_in_s)

    # Column d of the table is minus the coefficients of user d in the independent users. Its beam
    # is that combination of their beams: inv(G[S, S]) inv(G[S, S]) G[S, d].
    is_involved = row_in_s & ~column_in_s & (ops.abs2(table) > _LEAST_INVOLVEMENT)
    matrix = ops.cond_to_save_work(
        ops.any(is_involved),
        lambda: inverse - ops.matmul(inverse, ops.keep(table, is_involved)),
        lambda: inverse,
    )
    return Inverse(matrix, ops.keep(_residual(inverse), ~ops.any(is_involved, -1)))


def _sweep(correlation: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Gauss-Jordan elimination in its Hermitian form, the sweep operator (Goodnight, 1979).

    Returns:
        A table [B, U, U] and the set S of independent users, [B, U] bool. With the other users D,
        its (S, S) block is ``inv(G[S, S])``, and its (S, D) block ``-inv(G[S, S]) G[S, D]``.
    """
    num_users = correlation.shape[-1]
    users, least_pivot = ops.arange(num_users), ops.convert([tolerance])

    def eliminate(user: Tensor, real: Tensor, imag: Tensor, swept: Tensor) -> tuple[Tensor, ...]:
        return ops.fused(_eliminate, user, users, least_pivot, real, imag, swept)

    nobody = ops.full(ops.shape(correlation)[:2], 0, "float64")
    start = ops.real(correlation), ops.imag(correlation), nobody
    real, imag, swept = ops.repeat(num_users, eliminate, start)
    # The steps leave minus the table, with 2 too much on the diagonal of each swept user.
    surplus = 2 * swept[:, None] * ops.eye(num_users, "float64")
    return ops.complex(surplus - real, -imag), swept > 0


def _eliminate(
    user: Tensor, users: Tensor, least_pivot: Tensor, real: Tensor, imag: Tensor, swept: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """One step of ``_sweep`` on the table ``T = real + j imag``, unless the user k is dependent:

        r = T[k, :] - e_k        T -= r^H r / T[k, k]

    Taking off the unit vector e_k makes this one update serve for row and column k too.
    ``swept`` [B, U] is 1 for the users that have been eliminated.
    """
    unit_vector = ops.cast(users == user, "float64")
    row_real, row_imag = ops.take(real, user, 1), ops.take(imag, user, 1)
    pivot = ops.take(row_real, user, 1)[:, None]

    # Rounding errors reach the pivot multiplied by the user's coefficients in those before it.
    coefficients = ops.sum(swept * (row_real * row_real + row_imag * row_imag), -1, keepdims=True)
    is_independent = pivot > least_pivot * (1 + coefficients)
    over_pivot = ops.ratio(1.0, ops.keep(pivot, is_independent))

    row_real = row_real - unit_vector
    scaled_real, scaled_imag, row_real, row_imag = ops.materialise(
        over_pivot * row_real, over_pivot * row_imag, row_real, row_imag
    )
    scaled_real, scaled_imag = scaled_real[:, :, None], scaled_imag[:, :, None]
    row_real, row_imag = row_real[:, None, :], row_imag[:, None, :]
    return (
        real - (scaled_real * row_real + scaled_imag * row_imag),
        imag - (scaled_real * row_imag - scaled_imag * row_real),
        swept + ops.keep(unit_vector, is_independent),
    )
