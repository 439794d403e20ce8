"""The base of the replaceable stages: users, channel, estimator, scheduler, precoder and power."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

from xlsim.core import nesting, state
from xlsim.core.layer import Layer, attributes, leaves
from xlsim.core.ops import Tensor
from xlsim.core.randomness import Draws, DropCounter, Key


class Part(Layer):
    """A layer whose subclass writes one method, which is given the extras that it names."""

    @classmethod
    def edition(cls) -> str | None:
        """What decides its numbers from outside, such as a library's tables. A folder holds one."""
        return None

    def _maybe_build(self, call_spec: Any) -> None:
        """Leave the building to ``_invoke``: Keras does not see the shape of a NumPy array."""
        if not type(self).call.__module__.startswith("xlsim."):
            super()._maybe_build(call_spec)

    def _invoke(self, method: Callable[..., Any], first: Any, **extras: Any) -> Any:
        """Call the subclass's method. The first call builds the part for the shape of ``first``."""
        if not self.built:
            self.build(tuple(getattr(first, "shape", ())))
            before = _filled_attributes(self)
            result = self._invoke(method, first, **extras)
            self.construction.filled_by_call = tuple(_filled_attributes(self) - before)
            return result
        named = inspect.signature(method).parameters
        with nesting.offer(first, extras):
            return method(first, **{name: x for name, x in extras.items() if name in named})

    def __reduce__(self) -> tuple[Any, ...]:
        """Copy the class itself along with the state: Keras would look one up by its name."""
        return state.restore, (state.capture(self),)


def _filled_attributes(part: Part) -> set[str]:
    """The names of the attributes that hold something else than None or an empty container."""
    held = attributes(part)
    return {name for name in held if any(leaf is not None for leaf in leaves(held[name]))}


class RandomPart(Part):
    """A part whose method may name ``draws``, to get the random numbers of its drops.

    Attributes:
        seed: Of those numbers. A subclass that takes a ``seed`` stores it here.
    """

    seed = 1
    method: ClassVar[str]  # the one that a subclass writes
    stream: ClassVar[str]  # keeps the numbers apart from those of other stages with this seed

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.counter = DropCounter() if self.is_random else None

    @property
    def is_random(self) -> bool:
        """Whether the part draws random numbers, and so counts its drops."""
        return "draws" in inspect.signature(getattr(self, self.method)).parameters

    def _draws(self, batch_size: Any, first_drop: Any) -> Draws | None:
        if not self.is_random:
            return None
        key = first_drop if isinstance(first_drop, Key) else Key(first_drop)
        drops: Tensor = self.counter(batch_size, key.drop)  # type: ignore[misc]
        return Draws(self.seed, key._replace(drop=drops), self.stream)
