"""What a scheme costs: measurements, hardware and energy."""

from typing import Any

from xlsim.core import checks, ops
from xlsim.core.ops import Tensor
from xlsim.models.consumption import PowerModel
from xlsim.models.downlink import Downlink


@ops.entry
def cost(
    model: Downlink, *args: Any, power_model: PowerModel | None = None, **kwargs: Any
) -> dict[str, Tensor]:
    """The results of ``model(*args, **kwargs)``, with what they cost.

    Returns:
        Also these, each [B]: ``entries`` measured for a user, ``rf_chains``, ``phase_shifters``,
        ``delay_lines``, ``consumed_power`` in watts, and ``energy_efficiency``, the sum rate over
        that, in bit/s/Hz/W. The transmit power is taken to be in watts.
    """
    checks.instance("power_model", power_model, PowerModel, optional=True)
    sent = checks.instance("model", model, Downlink).transmission(*args, **kwargs)
    results, elements = sent.scored(model.real_dtype), sent.h.shape[2]
    counts = {"entries": sent.beams.entries if sent.known.entries is None else sent.known.entries}
    counts = {
        name: ops.mean(0 * sent.power + ops.convert(elements if x is None else x, "float64"), -1)
        for name, x in (counts | sent.beams.hardware()).items()
    }
    radiated = ops.ratio(ops.sum(sent.power, -1), ops.cast(sent.schedule.num_slots, "float64"))
    pieces = {name: counts[name] for name in sent.beams.hardware()}
    watts = (power_model or PowerModel()).total(radiated, elements, **pieces)
    efficiency = ops.ratio(ops.cast(results["sum_rate"], "float64"), watts)
    found = counts | {"consumed_power": watts, "energy_efficiency": efficiency}
    return results | {
        name: ops.set_nan(ops.cast(x, model.real_dtype), sent.valid) for name, x in found.items()
    }
