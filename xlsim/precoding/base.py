"""The base class of all precoders."""

import dataclasses
import inspect
from typing import Any

from xlsim.core import ops, tensors
from xlsim.core.layer import Layer
from xlsim.core.ops import Tensor
from xlsim.geometry.array import URA
from xlsim.precoding.beams import Beams, DenseBeams
from xlsim.precoding.context import Context, require_readable
from xlsim.precoding.slots import precode_by_slot
from xlsim.scheduling.schedule import Schedule


class Precoder(Layer):
    """Maps channels [B, U, M] to unit-norm beams [B, M, U]. A subclass writes ``precode``."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        if "call" in vars(cls):
            raise TypeError(f"{cls.__name__} must define precode; Downlink would not use its call")
        super().__init_subclass__(**kwargs)

    def precode(self, h: Tensor) -> Tensor:
        """Channels ``h`` [B, U, M] to beams [B, M, U] of any norm.

        A subclass may also name the arguments ``positions`` [B, U, 3], ``noise_power`` [B, 1] and
        ``tx_power`` [B, 1], all float64. With orthogonal slots it is called once for each slot,
        and the absent users have faint channels that are orthogonal to those present.
        """
        name = type(self).__name__
        if type(self)._design is Precoder._design:
            raise NotImplementedError(f"{name} must define precode(self, h)")
        h = tensors.as_channel(h, self.complex_dtype)
        return self._design(h, Context.check(name, h, None, None, None, None)).matrix()

    def call(
        self,
        h: Any,
        positions: Any = None,
        schedule: Schedule | None = None,
        noise_power: Any = None,
        tx_power: Any = None,
    ) -> Tensor:
        """The matrix ``g`` [B, M, U].

        Args:
            h: [B, U, M].
            positions: [B, U, 3], for a precoder that uses angles.
            schedule: From a scheduler. None serves all users at once.
            noise_power: For a precoder that weighs noise: one value, or [B].
            tx_power: Likewise; 1 by default.

        Raises:
            ValueError: If there are more users than the precoder can null, or an input is not
                finite. XLA cannot raise, and gives NaN for that drop.
        """
        beams = self.beams(h, positions, schedule, noise_power, tx_power)
        return ops.spoil(beams.matrix(), beams.valid)

    def beams(
        self,
        h: Any,
        positions: Any = None,
        schedule: Schedule | None = None,
        noise_power: Any = None,
        tx_power: Any = None,
    ) -> Beams:
        """The same beams in the precoder's own form, with its flags and any Kronecker factors."""
        array = getattr(self, "array", None)
        num_elements = array.num_elements if isinstance(array, URA) else None
        h = tensors.as_channel(h, self.complex_dtype, num_elements)
        if not self.built:
            self.build(tuple(h.shape))
        context = Context.check(type(self).__name__, h, positions, schedule, noise_power, tx_power)
        custom = type(self).precode is not Precoder.precode  # also in a subclass of ZF, say
        beams = Precoder._design(self, h, context) if custom else self._design(h, context)
        valid = beams.valid & context.valid
        return dataclasses.replace(beams, valid=valid, flagged=beams.flagged | ~valid[:, None])

    def _design(self, h: Tensor, context: Context) -> Beams:
        """Find the beams. The built-in precoders replace this; others come through ``precode``."""
        wanted = inspect.signature(self.precode).parameters
        known = {name: getattr(context, name) for name in ("positions", "noise_power", "tx_power")}
        extras = {name: value for name, value in known.items() if name in wanted}
        sizes = {"drops": h.shape[0], "elements": h.shape[2], "users": h.shape[1]}
        result = f"the result of {context.owner}.precode"

        def precode(h: Tensor) -> Tensor:
            g = tensors.shaped(result, self.precode(h, **extras), self.complex_dtype, **sizes)
            return ops.swapaxes(g)

        valid, schedule = require_readable(h), context.schedule
        if schedule is None or schedule.partitioned:
            beams = precode(h)
        else:
            beams = precode_by_slot(precode, h, schedule.slots)
        energy = ops.sum(ops.abs2(beams), -1)
        valid &= tensors.require_finite(result, energy)
        return DenseBeams(g=ops.swapaxes(ops.normalise(beams)), flagged=energy == 0, valid=valid)
