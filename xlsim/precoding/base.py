"""The base class of all precoders."""

import dataclasses
import math
from typing import Any, NamedTuple

import keras

from xlsim.core import nesting, ops, tensors, weights
from xlsim.core.ops import Tensor
from xlsim.core.part import Part
from xlsim.core.randomness import Draws
from xlsim.geometry.base import AntennaArray
from xlsim.precoding.beams import Beams, DenseBeams
from xlsim.precoding.context import Context, SubbandRows, require_readable
from xlsim.precoding.noise import offer_profile
from xlsim.precoding.slots import precode_by_slot
from xlsim.scheduling.schedule import Schedule


class _OuterCall(NamedTuple):
    """What a precoder is working on, for the precoders that it calls."""

    h: Tensor
    context: Context
    is_precode: bool


class Precoder(Part):
    """Maps channels [B, U, M] to unit-norm beams [B, M, U].

    A subclass writes ``precode``, which knows nothing of slots and returns a matrix. Or it writes
    ``design``, which sees the schedule and returns the beams in any form.
    """

    in_span = False  # whether its beams combine the users' channels, whatever the elements' basis
    spans_band = False  # whether it must see the sub-bands of an OFDM grid as one

    def __init_subclass__(cls, **kwargs: Any) -> None:
        if "call" in vars(cls):
            raise TypeError(f"{cls.__name__} must define precode; Downlink would not use its call")
        super().__init_subclass__(**kwargs)

    def precode(self, h: Tensor) -> Tensor:
        """Channels ``h`` [B, U, M] to beams of any norm: a matrix [B, M, U], or ``Beams``.

        A subclass may also name the arguments ``positions`` [B, U, 3], ``noise_power`` [B, 1],
        ``user_noise`` [B, U] and ``tx_power`` [B, 1], all float64. With orthogonal slots it is
        called once for each slot,
        and the absent users have faint channels that are orthogonal to those present.
        """
        name = type(self).__name__
        if type(self).design is Precoder.design:
            raise NotImplementedError(f"{name} must define precode(self, h)")
        outer = _outer_call(h)
        h = tensors.as_channel(h, self.complex_dtype)
        return self.design(h, self._context(h, outer)).matrix()

    def design(self, h: Tensor, context: Context) -> Beams:
        """The beams of all slots at once, such as ``KroneckerBeams``, of any norm.

        ``context`` has ``positions``, ``schedule``, ``noise_power`` and ``tx_power``, and
        ``together``: whether two users share a slot. Unless replaced, this calls ``precode``.
        """
        names = "positions", "noise_power", "user_noise", "tx_power"
        known = {name: getattr(context, name) for name in names}
        result = f"the result of {context.owner}.precode"

        def precode(h: Tensor) -> Beams:
            with nesting.offer(h, {"precoder_call": _OuterCall(h, context, is_precode=True)}):
                found = self._invoke(self.precode, h, **known)
            return (found if isinstance(found, Beams) else DenseBeams(g=found)).fitted(result, h)

        valid, schedule = require_readable(h), context.schedule
        if (
            schedule is None
            or context.is_nested
            or (schedule.partitioned and not context.is_padded)
        ):
            beams = precode(h)
        else:
            by_user = precode_by_slot(lambda h: precode(h).by_user(), h, schedule.slots)
            beams = DenseBeams(g=ops.swapaxes(by_user)).fitted(result, h)
        return dataclasses.replace(beams, valid=beams.valid & valid, unit_norm=True)

    def capacity(self, num_elements: int) -> float:
        """The most users that a selector may hand it for one slot, or for one of MZF's groups."""
        return math.inf

    def call(
        self,
        h: Any,
        positions: Any = None,
        schedule: Schedule | None = None,
        noise_power: Any = None,
        tx_power: Any = None,
        *,
        user_noise: Any = None,
    ) -> Tensor:
        """The matrix ``g`` [B, M, U].

        Args:
            h: [B, U, M].
            positions: [B, U, 3], for a precoder that uses angles.
            schedule: From a scheduler. None serves all users at once.
            noise_power: For a precoder that weighs noise: one value, or [B].
            tx_power: Likewise; 1 by default.
            user_noise: [B, U]: each user's noise plus the interference that it expects from other
                cells, in the unit of ``noise_power``. None: ``noise_power`` for all.

        Raises:
            ValueError: If there are more users than the precoder can null, or an input is not
                finite. XLA cannot raise, and gives NaN for that drop.
        """
        given = {} if user_noise is None else {"user_noise": user_noise}
        beams = self.beams(h, positions, schedule, noise_power, tx_power, **given)
        return ops.set_nan(beams.matrix(), beams.valid)

    @ops.entry
    def beams(
        self,
        h: Any,
        positions: Any = None,
        schedule: Schedule | None = None,
        noise_power: Any = None,
        tx_power: Any = None,
        is_padded: bool = False,
        band: SubbandRows | None = None,
        *,
        user_noise: Any = None,
    ) -> Beams:
        """The same beams in the precoder's own form, with its flags and any Kronecker factors.

        ``is_padded`` and ``band`` are as in ``Context``.
        """
        array = getattr(self, "array", None)
        num_elements = array.num_elements if isinstance(array, AntennaArray) else None
        outer = _outer_call(h)
        h = tensors.as_channel(h, self.complex_dtype, num_elements)
        name = type(self).__name__
        context = self._context(
            h, outer, positions, schedule, noise_power, tx_power, user_noise, is_padded, band
        )
        has_precode = type(self).precode is not Precoder.precode  # also in a subclass of ZF, say
        design = Precoder.design.__get__(self) if has_precode else self.design
        this_call = _OuterCall(h, context, is_precode=False)
        with offer_profile(context.noise, h), nesting.offer(h, {"precoder_call": this_call}):
            found = self._invoke(lambda h: design(h, context), h)
        beams = found if isinstance(found, Beams) else DenseBeams(g=found)
        beams = beams.fitted(f"the result of {name}.design", h)
        valid = beams.valid & context.valid
        flagged = beams.flagged | ~valid[:, None]
        return dataclasses.replace(beams, valid=valid, flagged=flagged, unit_norm=True)

    def _context(
        self,
        h: Tensor,
        outer: _OuterCall | None,
        positions: Any = None,
        schedule: Schedule | None = None,
        noise_power: Any = None,
        tx_power: Any = None,
        user_noise: Any = None,
        is_padded: bool = False,
        band: SubbandRows | None = None,
    ) -> Context:
        """The checked arguments of a call. Those left out are taken from an ``outer`` call."""
        is_nested = False
        if outer is not None:
            known = outer.context
            positions = known.positions if positions is None else positions
            band = band or known.band
            # A noise power that is given alone may be one over the transmit power.
            if noise_power is None and user_noise is None:
                noise_power = known.noise_power
                tx_power = known.tx_power if tx_power is None else tx_power
            # A ``design`` sees the schedule, and so leaves it out on purpose.
            if schedule is None and outer.is_precode:
                schedule, is_padded, is_nested = known.schedule, known.is_padded, True
        name = type(self).__name__
        context = Context.check(name, h, positions, schedule, noise_power, tx_power, user_noise)
        return dataclasses.replace(context, is_padded=is_padded, band=band, is_nested=is_nested)

    def build_from_config(self, config: dict[str, Any]) -> None:
        super().build_from_config(config)
        if "inside" not in config and weights.unbuilt(self):
            # Release 0.1.0 saved the weights of inner layers, but not their shapes.
            shapes = config.get("shapes_dict", config)  # that of h comes first
            while isinstance(shapes, dict):
                shapes = next(filter(None, shapes.values()))
            _, users, elements = keras.tree.flatten(shapes)[:3]
            draws = Draws(0, [0])
            h = draws.complex_normal("channel", (users, elements), self.real_dtype)
            self.beams(h, draws.uniform("place", (users, 3), 10, 20), noise_power=1.0)


def _outer_call(h: Any) -> _OuterCall | None:
    """The call of the precoder that hands on its own ``h``, unchanged. None if there is none.

    A changed channel may have another scale, or its users in another order.
    """
    outer = nesting.inherited("precoder_call", h)
    return outer if outer is not None and outer.h is h else None
