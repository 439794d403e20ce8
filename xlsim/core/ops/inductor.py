"""``xlsim.compile`` on PyTorch.

Inductor makes no code for complex tensors, and cannot follow Keras's calls. So the function itself
runs as Python, without reading values back, and its heavy real steps are compiled kernels. They
take any size, and serve all models.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import Any

import torch

from xlsim.core import checks

_is_on = contextvars.ContextVar("is_compiled", default=False)
_failures: list[Exception] = []  # after the first, nothing more is compiled


def is_on() -> bool:
    """Whether this code was called from a compiled function."""
    return _is_on.get()


def compile(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, with its heavy steps compiled."""

    def call(*args: Any, **kwargs: Any) -> Any:
        token = _is_on.set(True)
        try:
            return function(*args, **kwargs)
        finally:
            _is_on.reset(token)

    return call


def fused(function: Callable[..., Any], *given: Any) -> Any:
    """Call a function of real tensors: compiled, where that is asked for and no gradient is."""
    if not _compiles(given):
        return function(*given)
    # Each layout in memory would be compiled anew.
    arguments = [x.contiguous().detach() if torch.is_tensor(x) else x for x in given]
    try:
        with torch.no_grad():
            return _kernel(function)(*arguments)
    except Exception as error:
        found = function(*given)  # a fault of the arguments is raised here
        _failures.append(error)
        checks.warn(
            "PyTorch cannot compile here, so xlsim.compile runs more slowly, with the same "
            f"results. It needs a C++ compiler, such as g++. ({str(error).strip():.200})"
        )
        return found


def fused_complex(function: Callable[..., Any], *given: Any) -> Any:
    if not _compiles(given):
        return torch.complex(*function(*given))
    return torch.view_as_complex(fused(_interleaved(function), *given))


def _compiles(given: tuple[Any, ...]) -> bool:
    """Whether a step on these arguments is to run compiled."""
    is_trained = torch.is_grad_enabled() and any(getattr(x, "requires_grad", 0) for x in given)
    return is_on() and not _failures and not is_trained


@functools.cache
def _interleaved(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function with its real and imaginary results side by side, as complex numbers lie."""
    return lambda *given: torch.stack(function(*given), -1)


@functools.cache
def _kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    return torch.compile(function, dynamic=True)
