"""Measure the SNRs at which 5G LDPC codes reach given block error rates, for `LinkAdaptation`.

    pip install numba
    python scripts/measure_waterfalls.py > xlsim/link/waterfalls.csv    # half an hour on one core

The codes are those of Sionna's encoder. Its decoder would take a day for this table, so the same
20 flooding iterations of sum-product run here, on 16 blocks at once. The all-zero word is sent
behind a random scrambler, which gives the errors of random words. `scripts/check_adaptation.py`
and the tests hold the outcome against Sionna's own decoder.
"""

import itertools
import math
import sys
from collections.abc import Iterator

import numba
import numpy as np
from scipy import optimize, special
from sionna.phy.fec.ldpc import LDPC5GEncoder

BLERS = (0.9, 0.1, 0.01)
RATES = (0.2, 0.26, 1 / 3, 0.42, 0.5, 0.58, 0.67, 0.74, 0.8, 0.85, 0.89, 0.92, 0.95)
LOWEST_RATE = {2: 0.2, 4: 0.26, 6: 0.42, 8: 0.58, 10: 0.74}  # by bits per symbol
SHORT = (40, 48, 56, 72, 96, 128, 160, 192, 224, 292)  # these have base graph 2 at every rate
SIZES = {1: (296, 450, 700, 1100, 1900, 3824, 8448), 2: (*SHORT, 450, 700, 1500, 3840)}
WIDEST_GAP_DB = 20  # to Shannon's limit; a code that needs more counts as never decoding
LANES, ITERATIONS, SURE = 16, 20, 1 - 1.2e-7


@numba.njit(fastmath=True, error_model="numpy")
def decode(odds: np.ndarray, starts: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """Return the odds P(0) / P(1) [bit, lane] after decoding; `starts` and `bits` are CSR rows."""
    messages, total = np.ones((len(bits), LANES)), odds.copy()
    soft, before, run = np.empty((32, LANES)), np.empty((32, LANES)), np.empty(LANES)
    for _ in range(ITERATIONS):
        updated = odds.copy()
        for check in range(len(starts) - 1):
            first, degree = starts[check], starts[check + 1] - starts[check]
            run[:] = 1
            for i in range(degree):
                belief, old = total[bits[first + i]], messages[first + i]
                for lane in range(LANES):
                    soft[i, lane] = (belief[lane] - old[lane]) / (belief[lane] + old[lane])
                    before[i, lane] = run[lane]
                    run[lane] *= soft[i, lane]
            run[:] = SURE
            for i in range(degree - 1, -1, -1):
                belief, new = updated[bits[first + i]], messages[first + i]
                for lane in range(LANES):
                    others = before[i, lane] * run[lane]
                    new[lane] = (1 + others) / (1 - others)
                    belief[lane] *= new[lane]
                    run[lane] *= soft[i, lane]
        total = updated
    return total


@numba.njit(fastmath=True, error_model="numpy")
def receive(count: int, levels: np.ndarray, labels: np.ndarray, noise: float) -> np.ndarray:
    """Send random points on one axis; return the odds [point, bit, lane] of the bits sent."""
    odds = np.empty((count, labels.shape[1], LANES))
    weights = np.empty(len(levels))
    for point in range(count):
        for lane in range(LANES):
            sent = np.random.randint(len(levels))  # noqa: NPY002
            y = levels[sent] + math.sqrt(noise / 2) * np.random.randn()  # noqa: NPY002
            for level in range(len(levels)):
                exponent = (y - levels[level]) ** 2 / noise
                weights[level] = math.exp(-exponent) if exponent < 40 else 1e-18
            for bit in range(labels.shape[1]):
                right = wrong = 0.0
                for level in range(len(levels)):
                    agrees = labels[level, bit] == labels[sent, bit]
                    right += weights[level] * agrees
                    wrong += weights[level] * (not agrees)
                odds[point, bit, lane] = min(max(right / wrong, 2e-9), 5e8)
    return odds


class Code:
    """`k` bits in `n`, on QAM with `order` bits a symbol."""

    def __init__(self, order: int, k: int, n: int, graph: int | None = None) -> None:
        encoder = LDPC5GEncoder(k, n, bg=graph and f"bg{graph}")
        lifting, padded = encoder.z, encoder.k_ldpc
        self.sent = np.r_[2 * lifting : k, padded : encoder.n_ldpc][:n]
        length = max(self.sent[-1] + 1, padded + 4 * lifting)
        self.checks = encoder.pcm.tocsr()[: length - padded, :length]
        self.odds = np.ones((length, LANES))
        self.odds[k:padded] = 5e8  # filler bits
        self.order, self.k, self.n = order, k, n
        # Gray labels of TS 38.211, clause 5.1, on one axis.
        self.labels = np.array(list(itertools.product((0, 1), repeat=order // 2)))
        levels = np.zeros(len(self.labels))
        for depth, signs in enumerate(1 - 2 * self.labels.T[::-1]):
            levels = signs * (2**depth - levels)
        self.levels = levels / np.sqrt(2 * np.mean(levels**2))

    def errors(self, snr_db: float) -> int:
        """Send `LANES` blocks, and count those that fail."""
        odds = receive(2 * self.n // self.order, self.levels, self.labels, 10 ** (-snr_db / 10))
        # The interleaver puts the first n / order bits on the first bit of the symbols, and so on.
        by_bit = odds.reshape(2, -1, self.order // 2, LANES).transpose(2, 0, 1, 3)
        self.odds[self.sent] = by_bit.reshape(self.n, LANES)
        beliefs = decode(self.odds, self.checks.indptr, self.checks.indices)
        return int((beliefs[: self.k] <= 1).any(axis=0).sum())

    def waterfall(self, effort: float = 1.0) -> list[float]:
        """Return the SNR in dB for each of `BLERS`, or infinities."""
        low = 10 * math.log10(2 ** (self.order * self.k / self.n) - 1) - 2
        high = low + 2 + WIDEST_GAP_DB
        if sum(self.errors(high) for _ in range(4)):
            return [math.inf] * len(BLERS)
        for _ in range(9):
            middle = (low + high) / 2
            low, high = (middle, high) if self.errors(middle) > LANES / 2 else (low, middle)
        # Walk towards each error rate in turn, then fit a slightly bent probit curve to all steps.
        snr, width, steps = low, 20 / math.sqrt(self.k), []
        batches = effort * min(max(2e5 / self.k, 100), 800)
        for bler, share in zip(BLERS, (0.15, 0.35, 1), strict=True):
            snr = low - width * special.ndtri(bler) if not steps else snr + width
            density = math.exp(-(special.ndtri(bler) ** 2) / 2) / math.sqrt(2 * math.pi)
            for step in range(round(share * batches)):
                steps.append((snr, self.errors(snr)))
                change = (steps[-1][1] / LANES - bler) / density / (3 + step / 3)
                snr += width * min(change, 1)
        snrs, failed = np.array(steps).T
        probits = special.ndtri(BLERS)

        def surprise(parameters: np.ndarray) -> float:
            knots = np.cumsum(np.r_[parameters[0], np.exp(parameters[1:])])
            slopes = np.diff(probits) / np.diff(knots)
            z = probits[1] + (snrs - knots[1]) * np.where(snrs < knots[1], *slopes)
            return -(failed @ special.log_ndtr(z) + (LANES - failed) @ special.log_ndtr(-z))

        start = [low - width, math.log(2.5 * width), math.log(width)]
        best = optimize.minimize(surprise, start, method="Nelder-Mead").x
        return np.cumsum(np.r_[best[0], np.exp(best[1:])]).tolist()


def codes() -> Iterator[tuple[int, int, int, int]]:
    """Yield the order, base graph, k and n of each code of the table."""
    for (order, lowest), (graph, sizes) in itertools.product(LOWEST_RATE.items(), SIZES.items()):
        for k in sizes:
            if graph == 1:
                span = (0.67 if k < 3824 else 1 / 3), (0.74 if order == 2 and k > 1100 else 0.95)
            else:
                span = 0, (0.95 if k in SHORT else 0.67)
            rates = [rate for rate in RATES if max(lowest, span[0]) <= rate <= span[1]]
            most = (3 if graph == 1 else 5) * k // order
            lengths = {order * min(math.ceil(k / rate / order), most) for rate in rates}
            yield from ((order, graph, k, n) for n in sorted(lengths, reverse=True))


if __name__ == "__main__":
    numba.njit(lambda: np.random.seed(1))()  # noqa: NPY002
    table, sys.stdout = sys.stdout, sys.stderr  # Sionna prints a remark on the highest rates
    print("# By scripts/measure_waterfalls.py: SNR in dB at each block error rate.", file=table)
    print("order,graph,k,n", *BLERS, sep=",", file=table)
    for order, graph, k, n in codes():
        snrs = (f"{snr:.2f}" for snr in Code(order, k, n, graph).waterfall())
        print(order, graph, k, n, *snrs, sep=",", file=table, flush=True)
