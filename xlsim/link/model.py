"""The narrowband link from bits to bits."""

import math
from typing import Any

from xlsim.chain.transmission import Transmission
from xlsim.core import checks, ops, tensors
from xlsim.core.layer import Model
from xlsim.core.ops import Tensor
from xlsim.core.units import LOSSLESS_GAIN
from xlsim.link import drops, equalisation
from xlsim.link.detectors import GaussianDetector, check_bits_per_symbol
from xlsim.link.modem import Modem
from xlsim.models.downlink import Downlink


class Link(Model):
    """Bits, LDPC, QAM, precoder, channel, noise, detector and decoder, for Sionna's ``sim_ber``.

        y     = h @ g @ diag(sqrt(power)) @ s + n
        Eb/N0 = tx_power / (U * bits per symbol * code rate * noise_power)

    Each user gets one block of symbols ``s`` in each drop. Eb/N0 counts energy at the transmitter.
    It sets the noise, which is thus the same for every precoder and schedule. Array gain and path
    loss come after it.

    Args:
        downlink: Its channel, estimator, scheduler, precoder, powers and precision apply.
        users: A layer such as ``ClusteredUsers``, or positions [U, 3] or [B, U, 3]. None if
            ``run`` will be given them.
        num_bits_per_symbol: 2 for QPSK, 4 for 16-QAM, and so on up to 10.
        num_symbols: The data symbols in a block.
        coderate: The rate of a 5G LDPC code that fills the block, or None for no code.
        detector: ``detector(y, variance)`` gives LLRs [B, U, N * bits] from the equalised symbols
            [B, U, N] and their variance [B, U, 1]. By default a ``GaussianDetector``.
        num_pilots: 0 if users know their gain and interference, else the pilot symbols from which
            they estimate both: at least one for each user.
        group_by_cluster: Use the clusters of ``users`` as the groups.
        decoder_iterations: Of belief propagation.

    Call:
        batch_size: The number of drops. ebno_db: One value or [B]; None keeps the downlink's noise.

    Returns:
        The bits sent and the bits decoded, each [B, U, k]. ``run`` gives every stage.

    Example:
        >>> import xlsim
        >>> downlink = xlsim.Downlink(xlsim.NearFieldChannel(xlsim.URA(8, 1, 3e9)), xlsim.ZF())
        >>> link = xlsim.link.Link(downlink, [[10, -5, 0], [10, 5, 0]], num_symbols=16)
        >>> xlsim.to_numpy(link.run(1, ebno_db=20.0)["ber"]).tolist()
        [[0.0, 0.0]]
    """

    def __init__(
        self,
        downlink: Downlink,
        users: Any = None,
        num_bits_per_symbol: int = 2,
        num_symbols: int = 256,
        coderate: float | None = None,
        detector: Any = None,
        num_pilots: int = 0,
        group_by_cluster: bool = False,
        decoder_iterations: int = 20,
        **kwargs: Any,
    ) -> None:
        precision = checks.instance("downlink", downlink, Downlink).precision
        if kwargs.setdefault("precision", precision) != precision:
            raise ValueError(
                f"precision is {kwargs['precision']!r}, but the downlink's is {precision!r}"
            )
        super().__init__(**kwargs)
        self.downlink = downlink
        self.users = None if users is None else drops.check_users(users)
        self.num_bits_per_symbol = check_bits_per_symbol(num_bits_per_symbol)
        self.num_symbols = checks.integer("num_symbols", num_symbols)
        self.coderate = coderate
        self.num_pilots = checks.integer("num_pilots", num_pilots, at_least=0)
        self.group_by_cluster = checks.flag("group_by_cluster", group_by_cluster)
        self.decoder_iterations = checks.integer("decoder_iterations", decoder_iterations)
        if group_by_cluster and not callable(users):
            raise ValueError("group_by_cluster needs users that are a layer such as ClusteredUsers")
        self.detector = _checked_detector(detector, num_bits_per_symbol, precision)
        self.compilable = downlink.compilable
        self._modem = Modem(
            self.num_bits_per_symbol, self.num_symbols, coderate, decoder_iterations, precision
        )
        self.built = True

    def call(self, batch_size: Any, ebno_db: Any = None) -> tuple[Tensor, Tensor]:
        """The bits sent and the bits decoded, each [B, U, k], as ``sim_ber`` wants them."""
        out = self.run(batch_size, ebno_db)
        return out["bits"], out["decoded"]

    @ops.entry
    def run(
        self,
        batch_size: Any = None,
        ebno_db: Any = None,
        *,
        positions: Any = None,
        groups: Any = None,
        h: Any = None,
        first_drop: Any = None,
    ) -> dict[str, Tensor]:
        """Send one block to each user of each drop, and return every stage.

        Args:
            batch_size: The number of drops to take from ``users``.
            ebno_db: One value or [B]; infinite for no noise. None keeps the downlink's noise.
            positions, groups, h, first_drop: As for ``Downlink``. ``positions`` or ``h`` take the
                place of ``batch_size`` and ``users``.

        Returns:
            "bits" and "decoded" [B, U, k]; "coded" and "llr" [B, U, n]; "symbols" and "equalised"
            [B, U, N]; "ber", "ser", "bler", "evm", "served" and "flagged" [B, U];
            "valid" [B]. A user that is not served decodes noise.
        """
        if positions is None and h is None:
            positions, groups = self._drawn_users(batch_size, groups, first_drop)
        elif batch_size is not None:
            raise ValueError("give batch_size, or positions or h, but not both")
        elif self.group_by_cluster and groups is None:
            raise ValueError("with group_by_cluster, pass groups= along with positions or h")
        noise_power = None if ebno_db is None else self._noise_power(ebno_db, positions, h)
        sent = self.downlink.transmission(
            positions, groups=groups, h=h, noise_power=noise_power, first_drop=first_drop
        )
        if noise_power is not None:
            _warn_of_path_loss(self.downlink.channel if h is None else None, sent)

        stages = self._send_blocks(sent)
        rates = {name: ops.set_nan(x, sent.valid) for name, x in self._error_rates(stages).items()}
        users = {"served": sent.served, "flagged": sent.flagged}
        return {**stages, **rates, **users, "valid": sent.valid}

    def _drawn_users(self, batch_size: Any, groups: Any, first_drop: Any) -> tuple[Tensor, Any]:
        """The positions of some new drops, and their groups."""
        if self.users is None:
            raise ValueError("this Link has no users: pass positions= or h= to run()")
        positions, clusters = drops.draw(self.users, batch_size, first_drop)
        return positions, clusters if groups is None and self.group_by_cluster else groups

    def _noise_power(self, ebno_db: Any, positions: Any, h: Any) -> Tensor:
        """[B]: the noise power that ``ebno_db`` stands for."""
        if h is None:
            per_user = tensors.as_positions(positions)
        else:
            per_user = tensors.as_channel(h, self.complex_dtype)
        ebno_db = tensors.per_drop("ebno_db", ebno_db, per_user)[:, 0]
        ops.require(ebno_db > -math.inf, "ebno_db must be a number or infinity", ebno_db)
        bits_per_channel_use = per_user.shape[1] * self._modem.num_bits / self.num_symbols
        return self.downlink.tx_power / bits_per_channel_use * 10 ** (-ebno_db / 10)

    def _send_blocks(self, sent: Transmission) -> dict[str, Tensor]:
        """The stages from the bits sent to the bits decoded."""
        # coupling = h @ g @ diag(sqrt(power))
        amplitude = ops.cast(ops.root(sent.power), self.real_dtype)
        coupling = ops.scale(ops.cast(sent.effective, self.complex_dtype), amplitude[:, None, :])
        batch_size, num_users, _ = ops.shape(coupling)
        bits, coded, symbols = self._modem.send(batch_size, num_users)
        y = self._received(symbols, coupling, sent)
        equalised, variance = equalisation.equalise(y, self._reception(coupling, sent))
        llr = self._detect(equalised, variance)
        return {
            "bits": bits,
            "coded": coded,
            "symbols": symbols,
            "equalised": equalised,
            "llr": llr,
            "decoded": ops.set_nan(self._modem.decode(llr), sent.valid),
        }

    def _received(self, symbols: Tensor, coupling: Tensor, sent: Transmission) -> Tensor:
        """``coupling @ symbols + n``."""
        noise_power = ops.reshape(ops.cast(sent.noise_power, self.real_dtype), (-1, 1, 1))
        return self._modem.awgn(ops.matmul(coupling, symbols), noise_power)

    def _reception(self, coupling: Tensor, sent: Transmission) -> equalisation.Reception:
        """Each user's gain, and its interference plus noise, as the user sees them."""
        if not self.num_pilots:
            return equalisation.known_reception(coupling, sent)
        pilots = equalisation.pilot_sequences(coupling.shape[1], self.num_pilots)
        pilots = ops.convert(pilots, self.complex_dtype)
        return equalisation.estimated_reception(self._received(pilots, coupling, sent), pilots)

    def _detect(self, y: Tensor, variance: Tensor) -> Tensor:
        llr = self.detector(y, variance)
        wanted = [y.shape[1], self._modem.num_coded_bits]
        if list(llr.shape[1:]) != wanted:
            raise ValueError(
                f"the detector must return {self.num_bits_per_symbol} LLRs for each symbol, of "
                f"shape [drops, {wanted[0]}, {wanted[1]}], got {list(llr.shape)}"
            )
        return ops.cast(llr, self.real_dtype)

    def _error_rates(self, stages: dict[str, Tensor]) -> dict[str, Tensor]:
        """Each [B, U]. Symbol errors are counted before the decoder, the others after it."""
        is_bit_wrong = stages["bits"] != stages["decoded"]
        is_code_bit_wrong = (stages["llr"] > 0) != (stages["coded"] > 0)
        by_symbol = -1, is_bit_wrong.shape[1], self.num_symbols, self.num_bits_per_symbol
        is_symbol_wrong = ops.any(ops.reshape(is_code_bit_wrong, by_symbol), -1)
        return {
            "ber": ops.mean(ops.cast(is_bit_wrong, self.real_dtype), -1),
            "ser": ops.mean(ops.cast(is_symbol_wrong, self.real_dtype), -1),
            "bler": ops.cast(ops.any(is_bit_wrong, -1), self.real_dtype),
            "evm": ops.root(ops.mean(ops.abs2(stages["equalised"] - stages["symbols"]), -1)),
        }


def _checked_detector(detector: Any, num_bits_per_symbol: int, precision: str) -> Any:
    if detector is None:
        return GaussianDetector(num_bits_per_symbol, precision=precision)
    if not callable(detector) or isinstance(detector, type):
        raise ValueError(f"detector must be a layer or a function, got {detector!r}")
    if getattr(detector, "precision", precision) != precision:
        raise ValueError(
            f"the detector's precision is {detector.precision!r}, "
            f"but the downlink's is {precision!r}"
        )
    return detector


def _warn_of_path_loss(channel: Any, sent: Transmission) -> None:
    """For noise that was set by Eb/N0. A graph can go only by what the ``channel`` declares."""
    has_path_loss = getattr(channel, "path_loss", False)
    if ops.can_read_values():
        if not ops.any(sent.noise_power > 0):
            return
        mean_gain = ops.mean(ops.energy(sent.h)) / sent.h.shape[2]
        has_path_loss = has_path_loss or bool(mean_gain < LOSSLESS_GAIN)
    if has_path_loss:
        checks.warn(
            "Eb/N0 is counted at the transmitter, before this channel's path loss, so usual values "
            "leave nothing but noise. Add the path loss in dB to ebno_db, or give ebno_db=None to "
            "keep the Downlink's noise_power."
        )
