"""From SINR to MCS, block error rate and throughput, by measured curves of the 5G LDPC code."""

import dataclasses
import math
from typing import Annotated, Any, NamedTuple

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
    columns = [ops.to_numpy(x).tolist() for x in (indices, orders, rates, payloads, blocks, sizes)]
    return [
        Transport(mcs, order, rate, payload, count, k, n=order * (num_resource_elements // count))
        for mcs, order, rate, payload, count, k in zip(*columns, strict=True)
        if rate >= _LOWEST_RATE
    ]


class BlockOutcome(NamedTuple):
    """The MCS of each user, the error rate of its blocks, and their payload in bit/s/Hz."""

    mcs: np.ndarray
    bler: np.ndarray
    rate: np.ndarray


class LinkAdaptation:
    """Give each user the highest 5G downlink MCS that meets a target block error rate.

        throughput = time_share * (1 - bler) * transport block size / num_resource_elements

    A user for whom no MCS meets the target is in outage, and gets the most robust. This is a table
    look-up in NumPy: it is not compiled and has no gradient.

    Args:
        bler_target: The highest acceptable error rate of a transport block.
        mcs_table: The PDSCH table of 3GPP TS 38.214, from 1 to 4.
        num_resource_elements: The symbols that carry one transport block.

    Reference:
        3GPP TS 38.214, clause 5.1.3. The error rates are measured on Sionna's LDPC code.

    Example:
        >>> from xlsim import link
        >>> out = link.LinkAdaptation()([[0.1, 1000.0]])  # -10 and 30 dB
        >>> out["throughput"].round(1).tolist(), out["outage"].tolist()
        ([[0.0, 5.5]], [[True, False]])
    """

    def __init__(
        self,
        bler_target: Annotated[float, Number(above=0, at_most=0.99)] = 0.1,
        mcs_table: Annotated[int, Integer(at_most=4)] = 1,
        num_resource_elements: Annotated[int, Integer(12, 275 * 12 * 14)] = 1440,  # a whole slot
    ) -> None:
        settings = constructors.checked(constructors.parameters(LinkAdaptation), locals())
        self.bler_target = settings["bler_target"]
        self.mcs_table = settings["mcs_table"]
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
        """The SINR from which on an MCS is chosen.

        Its transport block must meet the target, and so must a block at the MCS's nominal rate.
        """
        # A transport block is lost if any of its code blocks is: 1 - target = (1 - bler)^blocks.
        block_target = 1 - (1 - self.bler_target) ** (1 / code.blocks)
        nominal = Waterfall(code.order, max(code.k, round(code.rate * code.n)), code.n)
        # The margin was measured at an error rate of 0.1. The tail of a curve is known less well.
        margin_factor = max(1, special.ndtri(block_target) / special.ndtri(0.1))
        least_db = max(curve.snr_db(block_target), nominal.snr_db(block_target))
        return least_db + margin_factor * code.margin_db

    @property
    def sinr_range(self) -> tuple[float, float]:
        """The linear SINRs from which on the lowest and the highest MCS meet the target."""
        return float(10 ** (self._least_db.min() / 10)), float(10 ** (self._least_db[-1] / 10))

    def __call__(
        self, sinr: Any, num_slots: Any = 1, *, time_share: Any = None
    ) -> dict[str, np.ndarray]:
        """Adapt to the linear ``sinr`` [B, U].

        Args:
            num_slots: One value or [B]: the slots that share the time of each drop.
            time_share: [B, U], as from ``Downlink``, in place of ``1 / num_slots``. It also
                charges the pilots.

        Returns:
            NumPy arrays [B, U]: "mcs", "bler", "throughput" (bit/s/Hz) and "outage". A user with
            no signal has MCS -1 and no throughput. With a ``time_share`` of 0 it is sent no block,
            so its error rate is NaN. Where the SINR is NaN, as in a drop that was not valid, the
            throughput is NaN too.
        """
        sinr = _checked_sinr(ops.to_numpy(sinr))
        if time_share is None:
            share = _share_of_slots(ops.to_numpy(num_slots), sinr)
        elif np.any(ops.to_numpy(num_slots) != 1):
            raise ValueError("give num_slots or time_share, not both; the share counts the slots")
        else:
            share = _checked_share(ops.to_numpy(time_share), sinr)
        is_served = (share > 0) & ~np.isnan(sinr)
        served_sinr = np.where(is_served, sinr, 0)
        mcs, bler, rate = self.outcome(planned=served_sinr, real=served_sinr)
        throughput = np.where(is_served, share * (1 - bler) * rate, 0)
        return {
            "mcs": np.where(served_sinr > 0, mcs, -1).astype(np.int32),
            "bler": np.where(is_served, bler, np.nan),
            "throughput": np.where(np.isnan(sinr), np.nan, throughput),
            "outage": is_served & (sinr < self.sinr_range[0]),
        }

    def outcome(self, planned: np.ndarray, real: np.ndarray) -> BlockOutcome:
        """Choose the MCS for a ``planned`` SINR, and send it at the ``real`` one."""
        with np.errstate(divide="ignore"):
            planned_db, real_db = 10 * np.log10(planned), 10 * np.log10(real)
        choice = np.full(planned.shape, self._least_db.argmin())
        for index, least_db in enumerate(self._least_db):
            choice[planned_db >= least_db] = index
        found = BlockOutcome(*np.zeros((3, *planned.shape)))
        for index in np.unique(choice):
            code, curve = self._choices[index]
            users = choice == index
            found.mcs[users] = code.mcs
            found.bler[users] = 1 - (1 - curve.bler(real_db[users])) ** code.blocks
            found.rate[users] = code.payload / self.num_resource_elements
        return found


def _checked_sinr(sinr: np.ndarray) -> np.ndarray:
    if sinr.ndim != 2 or sinr.size == 0:
        raise ValueError(f"sinr must have shape [drops, users], got {list(sinr.shape)}")
    if (sinr < 0).any():
        raise ValueError(f"sinr must be linear, not in dB, and at least 0, got {np.nanmin(sinr)}")
    return sinr.astype(np.float64)


def _share_of_slots(num_slots: np.ndarray, sinr: np.ndarray) -> np.ndarray:
    """[B, U]: one over the slots. A drop that was not valid may have any number of them."""
    if num_slots.shape not in ((), sinr.shape[:1]):
        raise ValueError(
            f"num_slots must be one value or have shape [{len(sinr)}], got {list(num_slots.shape)}"
        )
    num_slots = np.where(np.isnan(sinr), 1, num_slots.reshape(-1, 1))
    if not (num_slots >= 1).all():
        raise ValueError(f"num_slots must be at least 1, got {num_slots.min()}")
    return 1 / num_slots


def _checked_share(share: np.ndarray, sinr: np.ndarray) -> np.ndarray:
    if share.shape != sinr.shape:
        raise ValueError(f"time_share must have shape {list(sinr.shape)}, got {list(share.shape)}")
    is_wrong = ~((share >= 0) & (share <= 1)) & ~np.isnan(sinr)
    if is_wrong.any():
        raise ValueError(f"time_share must be from 0 to 1, got {share[is_wrong][0]}")
    return share
