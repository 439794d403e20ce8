"""What a scheme costs: measurements, hardware and energy."""

from typing import Any

from xlsim.chain.transmission import Transmission, as_results
from xlsim.core import checks, ops
from xlsim.core.ops import Tensor
from xlsim.geometry.base import AntennaArray, checked_array
from xlsim.models.consumption import PowerModel
from xlsim.models.downlink import Downlink


@ops.entry
def cost(
    model: Downlink,
    *args: Any,
    power_model: PowerModel | None = None,
    array: AntennaArray | None = None,
    **kwargs: Any,
) -> dict[str, Tensor]:
    """Call ``model(*args, **kwargs)``, and add what its results cost.

        energy_efficiency = sum_rate / consumed_power

    Args:
        model: A ``Downlink``. Its transmit power is taken to be in watts.
        power_model: What each piece of hardware draws. None: the defaults of ``PowerModel``.
        array: For a model that knows none. Each element of a sub-array draws power, not each port.

    Returns:
        The model's results and these, each [B]: the channel ``entries`` measured for a user,
        ``rf_chains``, ``phase_shifters``, ``delay_lines``, ``consumed_power`` in watts, and
        ``energy_efficiency`` in bit/s/Hz/W.

    Example:
        >>> import xlsim
        >>> array = xlsim.URA(8, 8, "2 GHz")
        >>> model = xlsim.Downlink(xlsim.NearFieldChannel(array), xlsim.ZF())
        >>> xlsim.to_numpy(xlsim.cost(model, [[[20.0, 0, 0]]])["rf_chains"]).item()
        64.0
    """
    checks.instance("power_model", power_model, PowerModel, optional=True)
    sent = checks.instance("model", model, Downlink).transmission(*args, **kwargs)
    results = sent.scored(model.real_dtype)
    entries = sent.beams.entries if sent.known.entries is None else sent.known.entries
    hardware = {name: _per_drop(count, sent) for name, count in sent.beams.hardware().items()}
    radiated = ops.ratio(ops.sum(sent.power, -1), ops.cast(sent.schedule.num_slots, "float64"))
    array = checked_array(array, optional=True) or model.array
    num_elements = sent.h.shape[2] * (array.elements_per_port if array else 1)
    consumed = (power_model or PowerModel()).total(radiated, num_elements, **hardware)
    costs = {
        "entries": _per_drop(entries, sent),
        **hardware,
        "consumed_power": consumed,
        "energy_efficiency": ops.ratio(ops.cast(results["sum_rate"], "float64"), consumed),
    }
    return results | as_results(costs, model.real_dtype, sent.valid)


def _per_drop(count: Any, sent: Transmission) -> Tensor:
    """[B]: a count that is one number, [B, 1] or [B, U]. None stands for one for each element."""
    count = ops.convert(sent.h.shape[2] if count is None else count, "float64")
    return ops.mean(ops.broadcast_to(count, ops.shape(sent.power)), -1)
