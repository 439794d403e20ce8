"""Selection, and a network over slots beside the same one in batched NumPy."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import xlsim

POWER, NOISE, MOST = 25.0, 3e-12, 16


def selection(array: xlsim.URA, users: int, chosen: int) -> dict[str, Callable[[], Any]]:
    """Positions to SINR for four drops: ZF on all users, and on those that greedy picks."""
    channel, (positions, _) = xlsim.NearFieldChannel(array), xlsim.ClusteredUsers(users)(4)
    selectors = {"all": None, "greedy": xlsim.GreedySelection(chosen)}
    models = {k: xlsim.Downlink(channel, xlsim.ZF(), selector=x) for k, x in selectors.items()}
    return {name: partial(xlsim.compile(model), positions) for name, model in models.items()}


def call(who: str, side: int, users: int, slots: int) -> Callable[[], Any]:
    """One drop of 21 cells in line of sight, with greedy ZF and proportional fairness."""
    array = xlsim.URA(side, side, 7e9, position=(0, 0, 10), orientation=(30, 10, 0))
    arrays, wrap = xlsim.HexagonalSites().arrays(array), xlsim.HexagonalSites().wrap(array)
    positions = xlsim.to_numpy(xlsim.SectorUsers(users, array=arrays)(1)[0])
    if who == "NumPy":
        return partial(numpy_network, arrays, wrap, positions[0], slots)
    cells = [
        xlsim.Downlink(
            xlsim.NearFieldChannel(x, path_loss=True, pattern="38.901"),
            xlsim.ZF(),
            tx_power=POWER,
            noise_power=NOISE,
            selector=xlsim.GreedySelection(MOST),
        )
        for x in arrays
    ]
    network = xlsim.Network(cells, wrap)

    def rates() -> np.ndarray:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* are too few")  # only the time counts here
            return xlsim.simulate_slots(network, positions, xlsim.Slots(slots))["rate"][0]

    return rates


def numpy_network(arrays: list[Any], wrap: Any, positions: np.ndarray, slots: int) -> np.ndarray:
    """Each user's mean rate. The channels and the cells' Gram matrices are computed once."""
    h = np.stack([_channel(array, wrap, positions) for array in arrays])
    cell = (abs(h) ** 2).sum(-1).argmax(0)
    is_own, rows = cell == np.arange(len(arrays))[:, None], np.arange(len(arrays))[:, None]
    members = np.argsort(~is_own, kind="stable")[:, : is_own.sum(1).max()]
    own = h[rows, members]
    gram, eye = own @ own.conj().mT, np.eye(members.shape[1])
    average, (planned, outside, total) = np.ones(len(cell)), np.zeros((3, len(cell)))
    for _ in range(slots):
        average = 0.98 * average + 0.02 * planned
        served = _greedy(
            gram, (is_own / average)[rows, members], POWER / (NOISE + outside[members])
        )
        inverse = np.linalg.inv(np.where(served[:, None] & served[..., None], gram, eye))
        power = served * POWER / np.maximum(served.sum(1, keepdims=True), 1)
        gain = power / np.einsum("cuu->cu", inverse).real
        received = (abs(h @ (own.conj().mT @ inverse)) ** 2 * gain[:, None]).sum(-1)
        is_served = np.zeros_like(is_own)
        is_served[rows, members] = served
        signal = (received * is_served).sum(0)
        planned = np.log2(1 + signal / (outside + NOISE))
        outside = (received * ~is_own).sum(0)
        total = total + np.log2(1 + signal / (outside + NOISE))
    return total / slots


def _channel(array: Any, wrap: Any, positions: np.ndarray) -> np.ndarray:
    images = array.to_local(positions[:, None] + [[0, 0, 0], *wrap])
    at = images[range(len(images)), np.linalg.norm(images, axis=-1).argmin(1)]
    x, y, z = np.moveaxis(at[:, None] - array.places, -1, 0)
    r = np.sqrt(x**2 + y**2 + z**2)
    loss_db = 12 * (np.arctan2(y, x) ** 2 + np.arcsin(z / r) ** 2) / np.radians(65) ** 2
    size = 10 ** ((8 - np.minimum(loss_db, 30)) / 20) * array.wavelength / (4 * np.pi * r)
    return size * np.exp(-2j * np.pi * r / array.wavelength)


def _greedy(gram: np.ndarray, weights: np.ndarray, snr: np.ndarray) -> np.ndarray:
    """[cells, users] bool. All cells and candidates at once, from one inverse for each step."""
    served, best = np.zeros(weights.shape, bool), np.zeros(len(gram))
    gain, eye = np.einsum("cuu->cu", gram).real, np.eye(gram.shape[1])
    for count in range(1, MOST + 1):
        inverse = np.linalg.inv(np.where(served[:, None] & served[..., None], gram, eye))
        mix = inverse @ (gram * served[..., None])
        apart = np.maximum(gain - (gram.conj() * mix).sum(1).real, 1e-30)
        cost = np.einsum("cuu->cu", inverse).real[..., None] + abs(mix) ** 2 / apart[:, None]
        rates = ((weights * served)[..., None] * np.log1p(snr[..., None] / count / cost)).sum(1)
        rates += weights * np.log1p(snr / count * apart)
        rates *= (apart > 1e-3 * gain) & (weights > 0)
        grows = (rates.max(1) > best) & (served.sum(1) == count - 1)
        if not grows.any():
            break
        served[grows, rates.argmax(1)[grows]], best = True, rates.max(1)
    return served
