"""Steps 1 to 9 of TR 38.901, clause 7.5, from Sionna's generators, one drop at a time."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from xlsim.core import ops, sionna

OWNER = "TR38901Channel"

_CLASSES = {"umi": "UMiScenario", "uma": "UMaScenario", "inh": "InHScenario", "inf": "InFScenario"}
_lock = threading.Lock()


class Rays(NamedTuple):
    """Of L links with C clusters of R rays, in NumPy. Angles are radians in the site's frame.

    Attributes:
        los: [L] bool.
        gain: [L]: path loss and shadowing, as a power ratio.
        k_factor: [L], linear.
        cluster_spread: [L]: the delay spread within a cluster, in seconds.
        delays, powers: [L, C]. The powers sum to 1 without the direct path; 0 marks no cluster.
        aod, zod, aoa, zoa, xpr: [L, C, R].
    """

    los: np.ndarray
    gain: np.ndarray
    k_factor: np.ndarray
    cluster_spread: np.ndarray
    delays: np.ndarray
    powers: np.ndarray
    aod: np.ndarray
    zod: np.ndarray
    aoa: np.ndarray
    zoa: np.ndarray
    xpr: np.ndarray


def scenario_class(scenario: str) -> Any:
    """Sionna's class for a scenario. Raises ``ImportError``, with the cure, if it has none."""
    if not hasattr(models := sionna.load(OWNER).channel.tr38901, _CLASSES[scenario[:3]]):
        raise ImportError(
            f"Sionna {sionna.installed_version()} has no scenario {scenario!r}, only 'umi' and "
            """'uma'. For the others, `pip install ".[sionna2]"` and set KERAS_BACKEND=torch."""
        )
    return getattr(models, _CLASSES[scenario[:3]])


class Source:
    """Sionna's scenario and generators, with a random generator of their own.

    Their precision does not follow the layer's, so that a drop is the same at both.
    """

    def __init__(self, scenario: str, frequency: float, los: bool | None, wall_loss: str) -> None:
        kind, phy = scenario_class(scenario), sionna.load(OWNER)
        variant = {"inh": "open", "inf": "sh"}.get(scenario, scenario[4:] or wall_loss)
        self._is_first = ops.BACKEND == "tensorflow"
        is_narrow = self._is_first and wall_loss == "high"  # Sionna 1.2 fails on that in double
        self._dtype = "float32" if is_narrow else "float64"
        where = {"precision": "single" if is_narrow else "double"}
        if not self._is_first:
            where["device"] = str(ops.convert(0).device)
        one = phy.channel.tr38901.PanelArray(1, 1, "single", "V", "omni", frequency, **where)
        self._scenario = kind(frequency, variant, one, one, "downlink", **where)
        self._large = phy.channel.tr38901.LSPGenerator(self._scenario)
        self._small = phy.channel.tr38901.RaysGenerator(self._scenario)
        self._los, self._generator, self._graph = los, ops.Generator(), ops.graph(self._steps)
        self._config_class = type(phy.config)

    @contextlib.contextmanager
    def _own_generator(self) -> Iterator[None]:
        """A scope in which Sionna's ``config`` hands out our generator in place of its own."""
        native = self._generator.native
        name = "tf_rng" if self._is_first else "torch_rng"  # a property, and a method
        original = vars(self._config_class)[name]
        setattr(self._config_class, name, native if self._is_first else lambda *_, **__: native)
        try:
            yield
        finally:
            setattr(self._config_class, name, original)

    def __call__(self, key: int, users: np.ndarray, height: float, indoor: np.ndarray) -> Rays:
        """The drop ``key``, for ``users`` [U, 3] around a mast of some ``height`` at the origin."""
        # Users above one another have the same large-scale parameters, and Sionna's Cholesky
        # factor of their correlation would not exist.
        earlier = np.tril((users[:, None, :2] == users[:, :2]).all(-1), -1).sum(-1)
        users = users + 1e-3 * (earlier + (users[:, :2] == 0).all(-1))[:, None] * [1, 0, 0]
        places = users[None], np.array([[[0.0, 0.0, height]]])
        with _lock:
            self._generator.start(key)
            found = self._graph(
                *(ops.convert(x, self._dtype) for x in places), ops.convert(indoor[None])
            )
        arrays = (ops.to_numpy(x)[0, 0] for x in found)
        rays = Rays(next(arrays), *(x.astype(float) for x in arrays))
        if not np.isfinite(rays.gain).all():
            raise ValueError("Sionna cannot correlate the shadowing of users so close together")
        return rays

    def _steps(self, users: Any, mast: Any, indoor: Any) -> tuple[Any, ...]:
        scenario, generators = self._scenario, (self._large, self._small)
        with self._own_generator():
            for part in () if self._is_first else (scenario, *generators):
                part.reset_topology()  # or the floors and depths of the first drop would stay
            scenario.set_topology(users, mast, 0 * users, 0 * mast, 0 * users, indoor, self._los)
            for generator in generators:
                generator.topology_updated_callback()
            large = self._large()
            rays = self._small(large)
            loss_db = self._large.sample_pathloss() if self._is_first else large.pathloss
        link = scenario.los, large.sf * 10 ** (-loss_db / 10), large.k_factor
        angles = rays.aod, rays.zod, rays.aoa, rays.zoa
        return *link, 1e-9 * scenario.get_param("cDS"), rays.delays, rays.powers, *angles, rays.xpr


source = functools.lru_cache(maxsize=32)(Source)  # the cells of a network share one, and its graph


def num_clusters(scenario: str, frequency: float) -> int:
    """C, which a graph must know before any drop is drawn."""
    with ops.eagerly():
        return int(source(scenario, frequency, None, "low")._scenario.num_clusters_max)
