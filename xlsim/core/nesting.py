"""What a part hands down to the parts that it calls.

A user's precoder may call ``self.rzf(h, noise_power=noise_power)``, and its estimator
``self.pilots(h)``. The inner part should work as it would alone, though its caller knows nothing of
slots, cells or other cells' interference. So while a part runs, all that it was offered stays on
offer to the parts within it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple


class _Call(NamedTuple):
    rows_and_users: tuple[Any, ...]
    extras: dict[str, Any]


_running: ContextVar[tuple[_Call, ...]] = ContextVar("running_parts", default=())


@contextmanager
def offer(main_input: Any, extras: dict[str, Any]) -> Iterator[None]:
    """The scope in which a part works on ``main_input`` [B, U, ...], with these ``extras``."""
    token = _running.set((_Call(_rows_and_users(main_input), extras), *_running.get()))
    try:
        yield
    finally:
        _running.reset(token)


def inherited(name: str, main_input: Any) -> Any:
    """The extra called ``name`` of the nearest outer part that has the same rows and users.

    None if there is none.
    """
    for call in _running.get():
        if call.rows_and_users == _rows_and_users(main_input) and call.extras.get(name) is not None:
            return call.extras[name]
    return None


def _rows_and_users(x: Any) -> tuple[Any, ...]:
    return tuple(getattr(x, "shape", ()))[:2]
