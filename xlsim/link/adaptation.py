"""From SINR to MCS, block error rate and throughput, by measured curves of the 5G LDPC code."""

import dataclasses
import math
from typing import Annotated, Any

import numpy as np
from scipy import special

from xlsim.core import checks, constructors, ops
from xlsim.core.settings import Integer, Number
from xlsim.link.seam import phy
from xlsim.link.waterfalls import Waterfall

_NUM_MCS = {1: 29, 2: 28, 3: 29, 4: 27}  # in each PDSCH table of TS 38.214
_LOWEST_RATE = 0.2  # below it 5G repeats bits, which Sionna's encoder does not
_LOWEST_MEASURED = 0.01  # error rate


@dataclasses.dataclass(frozen=True)
class Transport:
    """One MCS on some resource elements: ``payload`` bits in ``blocks`` of ``k`` coded to ``n``."""

    mcs: int
    order: int
    rate: float
    payload: int
    blocks: int
    k: int
    n: int

    @property
    def margin_db(self) -> float:
        """How far a code may lie from its curve. Short or high-rate ones are uneven.

        It covers the differences found for 237 random transport blocks at an error rate of 0.1.
        """
        return 0.08 + 4 / math.sqrt(self.k) + 0.15 * (self.k > 0.92 * self.n)


def transports(mcs_table: int, num_resource_elements: int) -> list[Transport]:
    """The transport block of each MCS whose code Sionna has."""
    indices = ops.arange(_NUM_MCS[mcs_table])
    orders, rates = phy.nr.utils.decode_mcs_index(indices, mcs_table, is_pusch=False)
    payloads, sizes, blocks, *_ = phy.nr.utils.calculate_tb_size(
        orders, rates, num_coded_bits=orders * num_resource_elements, return_cw_length=False
    )
    columns = (ops.to_numpy(x).tolist() for x in (indices, orders, rates, payloads, blocks, sizes))
    return [
        Transport(mcs, order, rate, payload, count, k, order * (num_resource_elements // count))
        for mcs, order, rate, payload, count, k in zip(*columns, strict=True)
        if rate >= _LOWEST_RATE
    ]


class LinkAdaptation:
    """Give each user the highest 5G downlink MCS that meets a target block error rate.

    ``throughput = (1 - bler) * transport block size / num_resource_elements / num_slots``

    A user for whom no MCS meets the target gets the most robust. This is a table look-up in NumPy:
    it is not compiled and has no gradient.

    Args:
        bler_target: The highest acceptable error rate of a transport block.
        mcs_table: The PDSCH table of 3GPP TS 38.214, from 1 to 4.
        num_resource_elements: The symbols that carry one transport block.
    """

    def __init__(
        self,
        bler_target: Annotated[float, Number(above=0, at_most=0.99)] = 0.1,
        mcs_table: Annotated[int, Integer(at_most=4)] = 1,
        num_resource_elements: Annotated[int, Integer(12, 275 * 12 * 14)] = 1440,  # a whole slot
    ) -> None:
        settings = constructors.checked(constructors.parameters(LinkAdaptation), locals())
        self.bler_target, self.mcs_table = settings["bler_target"], settings["mcs_table"]
        self.num_resource_elements = settings["num_resource_elements"]
        codes = transports(self.mcs_table, self.num_resource_elements)
        curves = [(code, Waterfall(code.order, code.k, code.n)) for code in codes]
        self._choices = [(code, curve) for code, curve in curves if curve.decodes]
        self._least_db = np.array([self._least_sinr_db(*choice) for choice in self._choices])
        if self.bler_target < _LOWEST_MEASURED:
            checks.warn(
                f"bler_target is {self.bler_target:g}, and the code was measured only down to "
                f"{_LOWEST_MEASURED}; error floors may keep it from reaching that"
            )

    def _least_sinr_db(self, code: Transport, curve: Waterfall) -> float:
        """From where on a transport block meets the target, and a block at the MCS's own rate."""
        each = 1 - (1 - self.bler_target) ** (1 / code.blocks)
        nominal = Waterfall(code.order, max(code.k, round(code.rate * code.n)), code.n)
        farther = max(1, special.ndtri(each) / special.ndtri(0.1))  # a tail is known less well
        return max(curve.snr_db(each), nominal.snr_db(each)) + farther * code.margin_db

    def __call__(self, sinr: Any, num_slots: Any = 1) -> dict[str, np.ndarray]:
        """Adapt to the linear ``sinr`` [B, U] of drops that take ``num_slots`` [B] slots.

        Returns:
            NumPy arrays [B, U]: "mcs", "bler" and "throughput" (bit/s/Hz). Where the SINR is NaN,
            as in a drop that was not valid, they are -1, NaN and NaN.
        """
        sinr, num_slots = _checked(ops.to_numpy(sinr), ops.to_numpy(num_slots))
        known = ~np.isnan(sinr)
        mcs, bler, rate = self.outcome(*[np.where(known, sinr, 0)] * 2)
        throughput = (1 - bler) * rate / np.where(known, num_slots, 1)
        found = {"bler": bler, "throughput": throughput}
        return {"mcs": np.where(known, mcs, -1).astype(np.int32)} | {
            name: np.where(known, x, np.nan) for name, x in found.items()
        }

    def outcome(self, planned: np.ndarray, real: np.ndarray) -> tuple[np.ndarray, ...]:
        """The MCS for a ``planned`` SINR, its error rate at the ``real`` one, and its bit/s/Hz."""
        with np.errstate(divide="ignore"):
            planned_db, real_db = 10 * np.log10(planned), 10 * np.log10(real)
        choice = np.full(planned.shape, self._least_db.argmin())
        for index, least_db in enumerate(self._least_db):
            choice[planned_db >= least_db] = index
        mcs, bler, rate = np.zeros((3, *planned.shape))
        for index in np.unique(choice):
            (code, curve), chosen = self._choices[index], choice == index
            mcs[chosen], rate[chosen] = code.mcs, code.payload / self.num_resource_elements
            bler[chosen] = 1 - (1 - curve.bler(real_db[chosen])) ** code.blocks
        return mcs, bler, rate


def _checked(sinr: np.ndarray, num_slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The SINR [B, U] in float64, and the slots [B, 1] or [1, 1]."""
    if sinr.ndim != 2 or sinr.size == 0:
        raise ValueError(f"sinr must have shape [drops, users], got {list(sinr.shape)}")
    if (sinr < 0).any():
        raise ValueError(f"sinr must be linear, not in dB, and at least 0, got {np.nanmin(sinr)}")
    if num_slots.shape not in ((), sinr.shape[:1]):
        raise ValueError(
            f"num_slots must be one value or have shape [{len(sinr)}], got {list(num_slots.shape)}"
        )
    num_slots = num_slots.reshape(-1, 1)
    if (~(num_slots >= 1) & ~np.isnan(sinr)).any():
        raise ValueError(f"num_slots must be at least 1, got {num_slots.min()}")
    return sinr.astype(np.float64), num_slots
