"""How a ``Downlink`` gets through a large batch: in pieces, and on all cores."""

from collections.abc import Callable
from typing import Any

from xlsim.core import checks, ops, pieces, tensors, weights
from xlsim.core.layer import is_built_in
from xlsim.core.pieces import Batch, Results
from xlsim.core.randomness import DropCounter
from xlsim.geometry.siting import misplacement


def in_pieces(model: Any, score: Callable[..., Results], arguments: dict[str, Any]) -> Results:
    """``score(**arguments)``, which does the work of the ``model``."""
    batch = Batch(arguments, getattr(model.array, "num_elements", None))
    count = batch.count(pieces.COMPILED_ENTRIES if ops.is_compiling() else pieces.EAGER_ENTRIES)
    if count < 2 or not (ops.is_compiling() or ops.is_eager()) or not _divides(model, arguments):
        return score(**arguments)
    try:
        return batch.run(score, count, _counters(model, arguments))
    except ValueError:
        pass  # the whole batch gives the same error, with the right number of the drop
    return score(**arguments)


def _parts(model: Any, arguments: dict[str, Any]) -> list[Any]:
    """The layers that a call runs."""
    idle = [] if arguments.get("h") is None or not model.channel else [model.channel]
    idle += [x for part in idle for x in weights.inside(part)]
    return [x for x in weights.inside(model) if not any(x is other for other in idle)]


def _divides(model: Any, arguments: dict[str, Any]) -> bool:
    """A user's part may look across its batch, and a GPU wants all of it at once."""
    parts = [model, *_parts(model, arguments)]
    is_known = all(is_built_in(type(x)) and getattr(x, "works_in_pieces", True) for x in parts)
    return is_known and arguments.get("estimate") is None and ops.is_on_cpu()


def _counters(model: Any, arguments: dict[str, Any]) -> list[DropCounter]:
    return [x for x in _parts(model, arguments) if isinstance(x, DropCounter)]


class Compiled:
    """A compiled ``Downlink``. A channel that cannot be compiled runs before the rest."""

    def __init__(self, model: Any, compile: Callable[..., Any]) -> None:
        self._model, self._whole, self._is_new = model, compile(model.__call__), True
        self._fast = ops.on_all_cores(self._shared_out) or self._whole

    def __call__(self, positions: Any = None, groups: Any = None, **more: Any) -> Results:
        model = self._model
        if model.channel and more.get("h") is None:
            if not getattr(model.channel, "compilable", True):
                more["h"] = model.true_channel(positions, None, more.get("first_drop"))
            elif self._is_new and positions is not None and ops.can_read_values():
                self._look_at(positions)
        call = self._fast if ops.is_eager() and not ops.is_recording_gradients() else self._whole
        return call(positions=positions, groups=groups, **more)

    def _look_at(self, positions: Any) -> None:
        """Compiled code cannot warn of a wrong frame, so the first batch is looked at here."""
        self._is_new, array = False, self._model.array
        if array and (cause := misplacement(array, ops.to_numpy(tensors.as_positions(positions)))):
            checks.warn(cause)

    def _shared_out(self, cores: int, each: Callable[..., Results], **arguments: Any) -> Results:
        model = self._model
        batch = Batch(arguments, getattr(model.array, "num_elements", None))
        count = min(cores, batch.count(pieces.COMPILED_ENTRIES)) * _divides(model, arguments)
        return batch.run(self._whole, count, _counters(model, arguments), each)
