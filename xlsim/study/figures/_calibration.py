"""The set-ups of TR 38.901 V19.1.0, clause 7.8, made of xlsim's public parts and settings.

Each function gives, for some metrics, a value for every user of some drops.
"""

import dataclasses
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

import xlsim

# Drops for each trial, where users are attached without fast fading, which is cheap
_LARGE_SCALE_DROPS, _FACTORY_DROPS = 10, 5

_NOISE_FIGURE_DB = 9
_MILLIMETRE_WAVES = 24e9  # from this carrier on, the powers and bands are those for 30 GHz
_CONFIG_3_CARRIERS = (7e9, 15e9)  # table 7.8-2A
_FIRST_SECTOR = 30  # its bearing, in degrees
_INDOOR_SHARE = 0.8

Samples = dict[str, np.ndarray]


class Layout(NamedTuple):
    """A scenario of tables 7.8-1 and 7.8-7. Lengths are in metres.

    Attributes:
        tx_dbm: Of a cell, below millimetre waves.
        tilt: Electrical, in degrees. None: one isotropic antenna, without sectors.
        lattice: Of the sites in a hall, along its length and width. None: 19 sites in hexagons.
    """

    label: str
    site_distance: float
    mast_height: float
    tx_dbm: float
    tilt: float | None
    lattice: tuple[int, int] | None = None


# Table 7.8-7 names no power, and leaves out InF-HH. That gets the hall of InF-SH.
LAYOUTS = {
    "umi": Layout("UMi", 200, 10, tx_dbm=44, tilt=12),
    "uma": Layout("UMa", 500, 25, tx_dbm=49, tilt=12),
    "inh": Layout("InH", 20, 3, tx_dbm=24, tilt=20, lattice=(6, 2)),
    "inh_mixed": Layout("InH-mixed", 20, 3, tx_dbm=24, tilt=20, lattice=(6, 2)),
    "inf_sl": Layout("InF-SL", 20, 1.5, tx_dbm=30, tilt=None, lattice=(6, 3)),
    "inf_dl": Layout("InF-DL", 50, 1.5, tx_dbm=30, tilt=None, lattice=(6, 3)),
    "inf_sh": Layout("InF-SH", 50, 8, tx_dbm=30, tilt=None, lattice=(6, 3)),
    "inf_dh": Layout("InF-DH", 20, 8, tx_dbm=30, tilt=None, lattice=(6, 3)),
    "inf_hh": Layout("InF-HH", 50, 8, tx_dbm=30, tilt=None, lattice=(6, 3)),
}


@dataclasses.dataclass(frozen=True)
class Calibration:
    """One scenario at one carrier, in Hz."""

    scenario: str
    carrier: float
    users_per_cell: int
    trials: int
    seed: int

    @property
    def layout(self) -> Layout:
        return LAYOUTS[self.scenario]

    def run(self) -> Samples:
        if self.layout.tilt is None:
            return self.factory()
        return self.large_scale() | self.full()

    def large_scale(self) -> Samples:
        """Table 7.8-1: one port of ten vertical elements, and no fast fading."""
        network = self._network(self._port(1, 10), fast_fading=False)
        return self._serve(network, _LARGE_SCALE_DROPS * self.trials)

    def full(self) -> Samples:
        """Table 7.8-2: users go by the mean power of port 0, which has a slant of 45 degrees.

        That power is the mean over a user's two ports. It is the same for either slant at the
        station, and for one vertical antenna at the user, however the two ports are turned.
        """
        is_config_3 = self.carrier in _CONFIG_3_CARRIERS and self.layout.lattice is None
        port = self._port(1, 1) if is_config_3 else self._port(4, 4)
        network = self._network(port.changed(polarization="cross"))
        found = self._serve(network, self.trials, spreads_from=network, definition="25.996")
        gain, sir, _ = (found.pop(name) for name in ("coupling_gain_db", "sir_db", "sinr_db"))
        return {"full_coupling_gain_db": gain, "full_sir_db": sir, **found}

    def factory(self) -> Samples:
        """Table 7.8-7: isotropic antennas. Users go by their losses, and then get their rays."""
        antenna = self._port(1, 1)
        slow = self._network(antenna, pattern="isotropic", fast_fading=False)
        fast = self._network(antenna, pattern="isotropic")
        trials = _FACTORY_DROPS * self.trials
        return self._serve(slow, trials, spreads_from=fast, definition="38.901")

    def _port(self, columns: int, rows: int) -> Any:
        """The elements behind one port of the first cell."""
        array = xlsim.URA(
            columns,
            rows,
            self.carrier,
            position=(0, 0, self.layout.mast_height),
            orientation=(_FIRST_SECTOR, 0, 0),
        )
        if rows == 1:
            return array
        return array.changed(subarray=(columns, rows), subarray_tilt=self.layout.tilt)

    def _network(self, array: Any, **settings: Any) -> Any:
        """All cells, with the channel of clause 7.5 alone."""
        layout, sites = self.layout, self._sites()
        settings |= {"near_field": False, "non_stationary": False}
        settings |= {"seed": self.seed, "building_seed": self.seed}
        if layout.lattice is None:
            walls = "mixed" if self.carrier >= 6e9 else "low"  # below, there is only one kind
            settings |= {"indoor": _INDOOR_SHARE, "wall_loss": walls}

        tx_dbm, bandwidth = layout.tx_dbm, 100e6 if layout.tilt is None else 20e6
        if self.carrier >= _MILLIMETRE_WAVES:
            tx_dbm, bandwidth = min(tx_dbm, 35), 100e6
        cells = [
            xlsim.Downlink(
                xlsim.TR38901Channel(sector, self.scenario, **settings),
                xlsim.MRT(),
                tx_power=1e-3 * 10 ** (tx_dbm / 10),
                noise_power=xlsim.thermal_noise(bandwidth, _NOISE_FIGURE_DB),
            )
            for sector in sites.arrays(array)
        ]
        return xlsim.Network(cells, sites.wrap(array))

    def _sites(self) -> Any:
        layout = self.layout
        if layout.lattice is None:
            return xlsim.HexagonalSites(rings=2, site_distance=layout.site_distance)
        spacing = layout.site_distance
        along, across = (spacing * (np.arange(n) - (n - 1) / 2) for n in layout.lattice)
        places = [[x, y, layout.mast_height] for x in along for y in across]
        return xlsim.Sites(places, sectors=1 if layout.tilt is None else 3)

    def _users(self, arrays: list[Any]) -> Any:
        count = self.users_per_cell * len(arrays)
        if self.layout.lattice is None:
            return xlsim.SectorUsers(
                count, self.scenario, arrays, indoor=_INDOOR_SHARE, seed=self.seed
            )
        return xlsim.HallUsers(count, self.scenario, arrays, seed=self.seed)

    def _serve(
        self, network: Any, trials: int, spreads_from: Any = None, definition: str = ""
    ) -> Samples:
        """The best cell serves, and all others disturb.

        Args:
            spreads_from: A network of the same cells whose rays give the spreads, by a
                ``definition``.
        """
        first = network.downlinks[0]
        positions, _ = self._users([cell.array for cell in network.downlinks])(trials)
        positions = xlsim.to_numpy(positions)
        gains = xlsim.to_numpy(network.mean_gain(positions, 0)) / first.array.num_elements
        best = gains.max(axis=1)
        others = gains.sum(axis=1) - best
        found = {
            "coupling_gain_db": _db(best),
            "sinr_db": _db(best / (others + first.noise_power / first.tx_power)),
            "sir_db": _db(best / others),
        }
        if spreads_from is not None:
            found |= _spreads(spreads_from, positions, gains.argmax(axis=1), definition)
        return found


def _spreads(network: Any, positions: np.ndarray, serving: np.ndarray, definition: str) -> Samples:
    """Of the link from each user [B, U, 3] to its ``serving`` cell [B, U], without patterns."""
    found = defaultdict(list)
    copies = positions[:, :, None] + np.array([[0, 0, 0], *(network.wrap or [])])
    for number in np.unique(serving):
        channel = network.downlinks[number].channel
        nearest = np.linalg.norm(copies - channel.array.position, axis=-1).argmin(axis=-1)
        images = np.take_along_axis(copies, nearest[..., None, None], axis=2)[:, :, 0]
        rays = channel.rays(images, 0, dropped_at=positions, chosen=serving == number)
        found["ds_ns"].append(1e9 * rays.delay_spread())
        names = ("asd_deg", "zsd_deg", "asa_deg", "zsa_deg")
        for name, spread in zip(names, rays.angle_spreads(definition), strict=True):
            found[name].append(spread)
    return {name: np.concatenate(parts) for name, parts in found.items()}


def _db(ratio: np.ndarray) -> np.ndarray:
    return 10 * np.log10(ratio).ravel()
