import keras
import numpy as np
import pytest

import xlsim
from tests.support import DOUBLE, SMALL, channels, downlink, drops, values
from xlsim.core import ops


class Inverse(xlsim.Precoder):
    def __init__(self, gain=1.0, **kwargs):
        super().__init__(**kwargs)
        self._kept_under_another_name = gain

    def precode(self, h):
        h = xlsim.to_numpy(h)
        adjoint = h.conj().swapaxes(1, 2)
        return self._kept_under_another_name * adjoint @ np.linalg.inv(h @ adjoint)


class Matched(xlsim.Precoder):
    def precode(self, h):
        return ops.swapaxes(ops.conj(h))


class Focused(xlsim.Precoder):
    def precode(self, h, positions):
        return channels(positions).conj().swapaxes(1, 2)


def model(precoder, scheduler=None):
    scheduler = scheduler and xlsim.ElevationScheduler(SMALL, **scheduler, **DOUBLE)
    return xlsim.Downlink(xlsim.NearFieldChannel(SMALL, **DOUBLE), precoder, scheduler)


@pytest.mark.parametrize("scheduler", [None, {"orthogonal": False}, {"orthogonal": True}])
@pytest.mark.parametrize(("kind", "name"), [(Inverse, "zf"), (Matched, "mrt"), (Focused, "mrt")])
def test_one_method_is_enough_also_in_slots(kind, name, scheduler):
    positions, _ = drops(5)
    custom = model(kind(**DOUBLE), scheduler)
    out = (xlsim.compile(custom) if kind is Matched and scheduler else custom)(positions)
    expected = downlink(name, scheduler=scheduler)(positions)
    np.testing.assert_allclose(values(out["sinr"]), values(expected["sinr"]), rtol=1e-7)


def test_it_is_saved_without_a_get_config(tmp_path):
    model(Inverse(3.0, **DOUBLE)).save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras").precoder
    assert (type(loaded), loaded._kept_under_another_name, loaded.precision) == (
        Inverse,
        3,
        "double",
    )


@pytest.mark.parametrize(
    ("precode", "message"),
    [
        (lambda self, h: h, r"Bad.precode must have shape \[drops=1, elements=192, users=6\]"),
        (lambda self, h: np.full((1, 192, 6), np.nan), "Bad.precode must be finite, got nan"),
    ],
)
def test_a_bad_result_is_named(precode, message):
    with pytest.raises(ValueError, match=message):
        type("Bad", (xlsim.Precoder,), {"precode": precode})()(channels(drops(1)[0]))


def test_a_built_in_precoder_can_be_extended_through_precode_alone():
    class Halved(xlsim.ZF):
        def precode(self, h):
            return values(super().precode(h)) * (np.arange(192) < 96)[:, None]

    h = channels(drops(1)[0])
    g, half = values(Halved(**DOUBLE)(h)), values(xlsim.ZF(**DOUBLE)(h))[:, :96]
    np.testing.assert_allclose(g[:, :96], half / np.linalg.norm(half, axis=1, keepdims=True))
    with pytest.raises(TypeError, match="must define precode"):
        type("Ignored", (xlsim.ZF,), {"call": lambda self, h: h})
