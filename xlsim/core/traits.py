"""What a part declares of itself, so that xlsim knows which short cuts leave its results alone."""

import dataclasses
from typing import Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class Traits:
    """The claims of a part. The defaults claim nothing, and so are always safe.

    A subclass that overrides a method loses its parent's claims, unless it declares them again.

    Args:
        rows_independent: A row of its result follows from that row of its inputs and from
            ``draws``: not from other rows, earlier calls or other random numbers. Its batches may
            then be cut into pieces, and xlsim may compile it unasked.
        basis_independent: It sees channels only through their inner products, and any beams are
            combinations of them. A slot may then work on U entries of each channel in place of M.
        pose_independent: It uses positions only as its array sees them. Cells that differ in
            nothing but their poses may then be computed as one batch.
        compilable: False if it must run eagerly, even under ``xlsim.compile``.
        spans_band: It must see the sub-bands of a drop together, as analog hardware does.
        costly_set_up: Each call has a large cost whatever the batch, so pieces would not pay.

    Example:
        >>> import keras, xlsim
        >>> class Matched(xlsim.Precoder):
        ...     traits = xlsim.Traits(rows_independent=True)
        ...
        ...     def precode(self, h):
        ...         return keras.ops.conjugate(keras.ops.swapaxes(h, 1, 2))
        >>> Matched().traits.rows_independent
        True
    """

    rows_independent: bool = False
    basis_independent: bool = False
    pose_independent: bool = False
    compilable: bool = True
    spans_band: bool = False
    costly_set_up: bool = False

    def without_claims(self) -> "Traits":
        """The same needs, but none of the claims that allow a short cut."""
        return dataclasses.replace(
            self, rows_independent=False, basis_independent=False, pose_independent=False
        )

    def __and__(self, other: "Traits") -> "Traits":
        """Of two parts together: the claims that both make, and the needs of either."""
        return Traits(
            rows_independent=self.rows_independent and other.rows_independent,
            basis_independent=self.basis_independent and other.basis_independent,
            pose_independent=self.pose_independent and other.pose_independent,
            compilable=self.compilable and other.compilable,
            spans_band=self.spans_band or other.spans_band,
            costly_set_up=self.costly_set_up or other.costly_set_up,
        )


EVERY_CLAIM = Traits(rows_independent=True, basis_independent=True, pose_independent=True)


def own_traits(layer: Any) -> Traits:
    """The traits of one layer. Its attributes ``compilable`` and ``spans_band`` count too."""
    declared = getattr(layer, "traits", Traits())
    return dataclasses.replace(
        declared,
        compilable=declared.compilable and bool(getattr(layer, "compilable", True)),
        spans_band=declared.spans_band or bool(getattr(layer, "spans_band", False)),
    )


def traits_of(*layers: Any) -> Traits:
    """The traits of some layers together, with all parts within them. None stands for no layer."""
    found = EVERY_CLAIM
    for layer in layers:
        if layer is not None:
            found &= own_traits(layer) & traits_of(*_inner_parts(layer))
    return found


def _inner_parts(layer: Any) -> list[Any]:
    """The layers within one that speak for themselves.

    A part answers for the plain Keras layers that it holds. A model does not: they are its parts.
    """
    is_model = getattr(layer, "holds_parts", False)
    found = []
    for inner in getattr(layer, "_layers", ()):
        found += [inner] if is_model or hasattr(inner, "traits") else _inner_parts(inner)
    return found
