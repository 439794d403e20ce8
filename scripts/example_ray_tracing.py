"""From a Sionna RT scene to a study: a street with a dual-polarised panel and a pool of receivers.

It needs the extra `rt` and LLVM; see docs/ray_tracing.md.
"""

from pathlib import Path

import numpy as np
import yaml
from sionna import rt

import xlsim

FOLDER = Path("results", "street")
PANEL = {
    "num_horizontal": 16,
    "num_vertical": 8,
    "carrier_frequency": 28e9,
    "position": [-30, 0, 10],
    "orientation": [0, 12, 0],
    "polarization": "cross",
}
SUBCARRIERS = 12.5e6 * np.arange(-4, 4)  # from the carrier, which is the middle one


def trace(array: xlsim.URA, receivers: np.ndarray, max_depth: int) -> np.ndarray:
    """Return the channel [receivers, 1, 1, antennas, 1, subcarriers] in Sionna's order."""
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = array.carrier_frequency
    scene.tx_array = rt.PlanarArray(
        num_rows=array.num_vertical,
        num_cols=array.num_horizontal,
        pattern="tr38901",
        polarization=array.polarization,
    )
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    angles = np.radians(array.orientation).tolist()  # RT counts in radians
    scene.add(rt.Transmitter("station", list(map(float, array.position)), angles))
    for index, place in enumerate(receivers.tolist()):
        scene.add(rt.Receiver(f"user{index}", place))
    # A synthetic array would be traced from its centre alone, with plane waves.
    limits = {"samples_per_src": 2000, "max_num_paths_per_src": 20_000}
    paths = rt.PathSolver()(scene, max_depth, synthetic_array=False, **limits)
    return paths.cfr(SUBCARRIERS, normalize_delays=False, out_type="numpy")


def main() -> None:
    receivers = np.random.default_rng(1).uniform([-20, -7, 1.5], [30, 7, 1.5], (60, 3))
    FOLDER.mkdir(parents=True, exist_ok=True)
    if not (FOLDER / "channel.npy").exists():  # a second trace differs in its last bits
        np.save(FOLDER / "channel.npy", trace(xlsim.URA(**PANEL), receivers, max_depth=2))
        np.save(FOLDER / "receivers.npy", receivers)
    study = {
        "array": PANEL,
        "users": {"file": "receivers.npy"},
        "channel": {
            "file": "channel.npy",
            "axes": ["user", "other", "other", "antenna", "other", "subcarrier"],
            "antenna_order": "sionna",
        },
        "tx_power": "30 dBm",
        "bandwidth": "100 MHz",
        "noise_figure_db": 9,
        "schemes": {name: {"precoder": name} for name in ("rzf", "zf", "szf", "mrt")},
        "sweep": {"users_per_drop": [2, 4, 8, 12]},
        "trials": 200,
    }
    (FOLDER / "study.yaml").write_text(yaml.safe_dump(study, sort_keys=False))
    results = xlsim.run_study(FOLDER / "study.yaml", FOLDER / "study")
    print(results.summary.pivot_table("mean_sum_rate", "users_per_drop", "scheme").round(1))


if __name__ == "__main__":
    main()
