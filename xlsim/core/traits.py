"""What a part declares of itself, so that xlsim knows which short cuts leave its results alone."""

import dataclasses
import functools
import inspect
from typing import Any

from xlsim.core import internals


@dataclasses.dataclass(frozen=True, kw_only=True)
class Traits:
    """The claims and needs of a part. The defaults claim nothing, and so are always safe.

    A subclass that overrides a method loses its parent's claims, unless it declares them again. It
    always keeps its parent's needs. A claim counts only if all parts within make it too.
    ``check_part`` tries the claims.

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

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value not in (True, False):
                raise ValueError(f"{name} must be True or False, got {value!r}")

    def without_claims(self) -> "Traits":
        """The same needs, but none of the claims that allow a short cut."""
        return self & Traits()

    def __and__(self, other: "Traits") -> "Traits":
        """Of two parts together: the claims that both make, and the needs of either."""
        return _together(self, other)


@functools.cache  # every call of a model asks
def _together(first: Traits, second: Traits) -> Traits:
    return Traits(
        rows_independent=first.rows_independent and second.rows_independent,
        basis_independent=first.basis_independent and second.basis_independent,
        pose_independent=first.pose_independent and second.pose_independent,
        compilable=first.compilable and second.compilable,
        spans_band=first.spans_band or second.spans_band,
        costly_set_up=first.costly_set_up or second.costly_set_up,
    )


EVERY_CLAIM = Traits(rows_independent=True, basis_independent=True, pose_independent=True)
_NO_CLAIM = Traits()
_EAGER = dataclasses.replace(EVERY_CLAIM, compilable=False)
_SPANS_BAND = dataclasses.replace(EVERY_CLAIM, spans_band=True)

# Overriding these changes no result.
_HARMLESS = frozenset(
    {"__init__", "__repr__", "__str__", "__dict__", "__weakref__"}
    | {"build", "get_config", "from_config", "edition", "compilable", "spans_band"}
)


class _Compilable:
    """The attribute ``compilable``, until it is set: what the traits and the inner parts say."""

    def __get__(self, layer: Any, cls: Any) -> bool:
        if layer is None:
            return cls.traits.compilable
        inner = (getattr(part, "compilable", True) for part in _inner_parts(layer))
        return layer.traits.compilable and all(inner)


class _SpansBand:
    """The attribute ``spans_band``, until it is set: what the traits say."""

    def __get__(self, layer: Any, cls: Any) -> bool:
        return (cls if layer is None else layer).traits.spans_band


class HasTraits:
    """Works out the ``traits`` of each subclass.

    Two of them are also attributes, ``compilable`` and ``spans_band``, which a class or an object
    may set in place of the trait.
    """

    traits = _NO_CLAIM
    compilable: Any = _Compilable()
    spans_band: Any = _SpansBand()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        parent: Any = next(base for base in cls.__mro__[1:] if "traits" in vars(base))
        traits = vars(cls).get("traits")
        if traits is None:
            traits = parent.traits.without_claims() if _overrides(cls, parent) else parent.traits
        elif not isinstance(traits, Traits):
            raise TypeError(f"{cls.__name__}.traits must be an xlsim.Traits, got {traits!r}")
        else:
            traits &= _needs(parent.traits.compilable, parent.traits.spans_band)
        for name in ("compilable", "spans_band"):
            if isinstance(value := vars(cls).get(name), bool):
                traits = dataclasses.replace(traits, **{name: value})
                delattr(cls, name)  # so that it follows the traits of a further subclass
        if traits != parent.traits or "traits" in vars(cls):
            cls.traits = traits


def _needs(compilable: bool, spans_band: bool) -> Traits:
    """Traits that take no claim away when they are combined with others."""
    needs = EVERY_CLAIM if compilable else _EAGER
    return needs & _SPANS_BAND if spans_band else needs


def _is_code(member: Any) -> bool:
    """Whether a member of a class is a method, a property or a function."""
    return callable(member) or inspect.isroutine(member) or isinstance(member, property)


def _overrides(cls: type, parent: type) -> bool:
    """Whether a class, or a mixin or base between it and ``parent``, replaces code of that."""
    for base in cls.__mro__:
        if base in parent.__mro__:
            continue
        for name, member in vars(base).items():
            if name not in _HARMLESS and hasattr(parent, name) and _is_code(member):
                return True
    return False


@functools.cache
def _own_methods(cls: type) -> frozenset[str]:
    """The methods of a layer's class, without those of Keras."""
    bases = [base for base in cls.__mro__ if issubclass(base, HasTraits)]
    names = {name for base in bases for name, x in vars(base).items() if inspect.isfunction(x)}
    return frozenset(names - _HARMLESS)


def own_traits(layer: Any) -> Traits:
    """The traits of one layer. Its attributes ``compilable`` and ``spans_band`` count too."""
    traits = getattr(layer, "traits", _NO_CLAIM)
    stored = vars(layer)
    kind: Any = type(layer)
    if "traits" not in stored and not stored.keys().isdisjoint(_own_methods(kind)):
        traits = traits.without_claims()  # a method was replaced on this very object
    return traits & _needs(getattr(layer, "compilable", True), getattr(layer, "spans_band", False))


def traits_of(*layers: Any) -> Traits:
    """The traits of some layers together, with all parts within them. None stands for no layer.

    In training mode nothing is claimed: dropout and batch normalisation then tie the rows together.
    """
    found = _NO_CLAIM if internals.is_training() else EVERY_CLAIM
    waiting = [layer for layer in layers if layer is not None]
    while waiting:
        layer = waiting.pop()
        found &= own_traits(layer)
        waiting += _inner_parts(layer)
    return found


def _inner_parts(layer: Any) -> list[Any]:
    """The layers within one that speak for themselves.

    A part answers for the plain Keras layers that it holds. A model does not: they are its parts.
    """
    is_model = getattr(layer, "holds_parts", False)
    found = []
    for inner in internals.sublayers(layer):
        found += [inner] if is_model or hasattr(inner, "traits") else _inner_parts(inner)
    return found
