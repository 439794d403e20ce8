"""From SINR to MCS, block error rate and throughput, by Sionna's 5G tables."""

from typing import Any

import numpy as np

from xlsim.core import checks, ops
from xlsim.link.seam import phy, system

_DOWNLINK = 1  # Sionna's MCS category for the PDSCH
_MAX_RESOURCE_ELEMENTS = 275 * 12 * 14  # a whole slot of the widest 5G carrier


class LinkAdaptation:
    """Give each user the highest 5G downlink MCS that meets a target block error rate.

    ``throughput = (1 - bler) * transport block size / num_resource_elements / num_slots``

    A user for whom no MCS meets the target gets the lowest. This is a table look-up in NumPy:
    it is not compiled and has no gradient.

    Args:
        bler_target: The highest acceptable error rate of a transport block.
        mcs_table: The PDSCH table of 3GPP TS 38.214, from 1 to 4.
        num_resource_elements: The symbols that carry one transport block.
    """

    def __init__(
        self, bler_target: float = 0.1, mcs_table: int = 1, num_resource_elements: int = 1440
    ) -> None:
        self.bler_target = checks.number("bler_target", bler_target, above=0, at_most=0.99)
        self.mcs_table = checks.integer("mcs_table", mcs_table, at_most=4)
        self.num_resource_elements = checks.integer(
            "num_resource_elements", num_resource_elements, 12, _MAX_RESOURCE_ELEMENTS
        )
        # Sionna rounds the SINR to the 0.1 dB steps of its tables, so it is asked once for each.
        tables = system.PHYAbstraction()
        self._steps_db = np.arange(*tables.snr_db_interp_min_max_delta)
        lookup = {
            "sinr_eff": ops.convert(10 ** (self._steps_db / 10)),
            "num_allocated_re": ops.full(self._steps_db.shape, self.num_resource_elements, "int32"),
            "mcs_table_index": self.mcs_table,
            "mcs_category": _DOWNLINK,
        }
        mcs = system.InnerLoopLinkAdaptation(tables, self.bler_target)(**lookup)
        self._mcs = ops.to_numpy(mcs).astype(np.int32)
        self._bler = ops.to_numpy(tables(mcs, **lookup)[3]).astype(np.float64)
        self._efficiency = self._bits_per_symbol(mcs)

    def __call__(self, sinr: Any, num_slots: Any = 1) -> dict[str, np.ndarray]:
        """Adapt to the linear ``sinr`` [B, U] of drops that take ``num_slots`` [B] slots.

        Returns:
            NumPy arrays [B, U]: "mcs", "bler" and "throughput" (bit/s/Hz). Where the SINR is NaN,
            as in a drop that was not valid, they are -1, NaN and NaN.
        """
        sinr, num_slots = _checked(ops.to_numpy(sinr), ops.to_numpy(num_slots))
        known = ~np.isnan(sinr)
        with np.errstate(divide="ignore"):
            sinr_db = 10 * np.log10(np.where(known, sinr, 0))
        step = np.searchsorted((self._steps_db[:-1] + self._steps_db[1:]) / 2, sinr_db)
        # Below its tables Sionna repeats their first entry, and would deliver bits with no signal.
        bler = np.where(sinr_db < self._steps_db[0], 1, self._bler[step])
        throughput = (1 - bler) * self._efficiency[step] / np.where(known, num_slots, 1)
        return {
            "mcs": np.where(known, self._mcs[step], -1),
            "bler": np.where(known, bler, np.nan),
            "throughput": np.where(known, throughput, np.nan),
        }

    def _bits_per_symbol(self, mcs: Any) -> np.ndarray:
        """The payload of a transport block, without its check bits, for each symbol."""
        order, rate = phy.nr.utils.decode_mcs_index(mcs, self.mcs_table, is_pusch=False)
        size, *_ = phy.nr.utils.calculate_tb_size(
            order, rate, num_coded_bits=order * self.num_resource_elements, return_cw_length=False
        )
        return ops.to_numpy(size) / self.num_resource_elements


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
