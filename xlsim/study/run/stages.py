"""Keep a study's models from chunk to chunk, and compile those that run often.

Positions and powers are arguments of a stage, so a sweep compiles again only what it changes.
"""

import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import xlsim
from xlsim.core.checks import warn
from xlsim.study.catalogue import Spec

_MOST_KEPT = 256

_kept: dict[Hashable, Any] = {}  # the most recently used come last
_lock = threading.RLock()


@dataclass
class Stage:
    """A function, and the layers that it runs."""

    function: Callable[..., Any]
    layers: list[Any]
    compiled: Any = None  # a `CompiledIfSafe`, once there has been a reason and room for one


@dataclass
class Stages:
    """A chunk's access to what its process keeps.

    Attributes:
        run: Names the run. What holds a part of the user's serves no other run.
        is_trial: Whether the chunk only checks the code. It then shares nothing with real ones.
        most_compiled: For each scheme, and under None the channel: the stages that fit in this
            process, since XLA never frees one. 0 if this one is too short to gain.
        compilations: How many stages the chunk has compiled.
    """

    run: str
    is_trial: bool
    most_compiled: dict[str | None, float]
    compilations: int = 0

    compiled_in_process = 0  # counted on the class, over all chunks

    def get(self, parts: list[Spec], context: Hashable, make: Callable[[], Any]) -> Any:
        """Return what `make` gave for these parts in this context, which may be long ago."""
        key = self._key(parts, context)
        with _lock:
            _kept[key] = _kept.pop(key) if key in _kept else make()
            if len(_kept) > _MOST_KEPT:
                del _kept[next(iter(_kept))]
            return _kept[key]

    def forget(self, parts: list[Spec], context: Hashable) -> None:
        """Let the next `get` make it anew."""
        with _lock:
            _kept.pop(self._key(parts, context), None)

    def _key(self, parts: list[Spec], context: Hashable) -> Hashable:
        settings_and_code = tuple((part.key, part.code and part.code.digest) for part in parts)
        run = self.run if any(part.is_own for part in parts) else None
        return settings_and_code, context, run, self.is_trial

    def call(self, stage: Stage, scheme: str | None, *arguments: Any) -> Any:
        """Run a scheme's stage, or the channel's: compiled if that pays, fits and is safe."""
        from xlsim.core import ops
        from xlsim.core.compiling import CompiledIfSafe, may_compile

        if not self.most_compiled[scheme]:
            with ops.uncompiled():
                return stage.function(*arguments)
        if stage.compiled is None:
            has_room = Stages.compiled_in_process < self.most_compiled[scheme]
            if not (has_room and stage.layers and may_compile(*stage.layers)):
                return stage.function(*arguments)
            stage.compiled = CompiledIfSafe(stage.function, stage.layers, xlsim.compile)
            self.compilations += 1
            Stages.compiled_in_process += 1
        result = stage.compiled(*arguments)
        if stage.compiled.has_failed:
            owner = "the channel" if scheme is None else f"scheme {scheme}"
            warn(f"{owner} cannot be compiled, so it runs more slowly")
        return result
