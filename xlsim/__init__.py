"""Near-field downlink simulator for extra-large antenna arrays.

The names below are the public ones, with those of ``xlsim.link``. They are imported on first use,
so that reading results or a config does not load TensorFlow.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from xlsim.channel.layers import NearFieldChannel as NearFieldChannel
    from xlsim.channel.layers import PlaneWaveChannel as PlaneWaveChannel
    from xlsim.channel.scatterers import Scatterers as Scatterers
    from xlsim.channel.visibility import VisibilityRegions as VisibilityRegions
    from xlsim.core.ops import compile as compile
    from xlsim.core.ops import to_numpy as to_numpy
    from xlsim.core.units import dbm_to_watts as dbm_to_watts
    from xlsim.core.units import thermal_noise as thermal_noise
    from xlsim.downlink import Downlink as Downlink
    from xlsim.estimation.error import Estimate as Estimate
    from xlsim.estimation.error import EstimationError as EstimationError
    from xlsim.geometry.array import URA as URA
    from xlsim.geometry.users import ClusteredUsers as ClusteredUsers
    from xlsim.precoding.base import Precoder as Precoder
    from xlsim.precoding.mrt import MRT as MRT
    from xlsim.precoding.mzf import MZF as MZF
    from xlsim.precoding.power import PowerAllocation as PowerAllocation
    from xlsim.precoding.rzf import RZF as RZF
    from xlsim.precoding.szf import SZF as SZF
    from xlsim.precoding.tzf import TZF as TZF
    from xlsim.precoding.wmmse import WMMSE as WMMSE
    from xlsim.precoding.zf import ZF as ZF
    from xlsim.saving import load_model as load_model
    from xlsim.scheduling.schedule import Schedule as Schedule
    from xlsim.scheduling.scheduler import ElevationScheduler as ElevationScheduler
    from xlsim.study.results import load_results as load_results

_MODULES = {
    "URA": "geometry.array",
    "ClusteredUsers": "geometry.users",
    "NearFieldChannel": "channel.layers",
    "PlaneWaveChannel": "channel.layers",
    "Scatterers": "channel.scatterers",
    "VisibilityRegions": "channel.visibility",
    "EstimationError": "estimation.error",
    "Estimate": "estimation.error",
    "ElevationScheduler": "scheduling.scheduler",
    "Schedule": "scheduling.schedule",
    "Precoder": "precoding.base",
    "ZF": "precoding.zf",
    "MZF": "precoding.mzf",
    "TZF": "precoding.tzf",
    "SZF": "precoding.szf",
    "MRT": "precoding.mrt",
    "RZF": "precoding.rzf",
    "WMMSE": "precoding.wmmse",
    "PowerAllocation": "precoding.power",
    "Downlink": "downlink",
    "compile": "core.ops",
    "to_numpy": "core.ops",
    "load_model": "saving",
    "load_results": "study.results",
    "dbm_to_watts": "core.units",
    "thermal_noise": "core.units",
}
__all__ = [name for name in _MODULES if name != "compile"]  # `import *` must not hide the builtin


def __getattr__(name: str) -> Any:
    if name == "link":
        return importlib.import_module("xlsim.link")
    if name not in _MODULES:
        raise AttributeError(f"module 'xlsim' has no attribute {name!r}")
    return getattr(importlib.import_module(f"xlsim.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(_MODULES)


if "keras" in sys.modules:
    importlib.import_module("xlsim.saving")  # lets Keras's own load_model find the layers
