"""Channel files as instruments and other simulators leave them: polar, scaled, or with holes."""

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xlsim
from tests.study.inputs.test_channels import ARRAY, AXES, H, drops, stored
from xlsim.study.config import schema
from xlsim.study.inputs.drops import Files

DECIBELS, RADIANS, DEGREES = 20 * np.log10(abs(H)), np.angle(H), np.angle(H, deg=True)
PAIR = np.stack([H.real, H.imag], -1)
PLACES = np.random.default_rng(0).uniform([20, -20, -5], [60, 20, 5], (5, 4, 3))

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Return all that a study would take from a channel and its positions."""
    monkeypatch.chdir(tmp_path)

    def read(h, axes=AXES, noise_power=1e-13, **keys):
        np.save("h.npy", h)
        np.save("users.npy", PLACES)
        config = {
            "array": ARRAY,
            "users": {"file": "users.npy"},
            "channel": {"file": "h.npy", "axes": axes, "antenna_order": "xlsim"} | keys,
            "noise_power": noise_power,
            "schemes": {"zf": {"precoder": "zf"}},
        }
        study, files = schema.load(schema.Study, config), Files()
        return files.read(study, range(files.measure(study).trials))

    return read


def free_space():
    distance = np.linalg.norm(PLACES[:, :, None] - ARRAY.places, axis=-1)
    turns = distance / ARRAY.wavelength
    return np.exp(-2j * np.pi * turns) / (4 * np.pi * turns)


@pytest.mark.parametrize(
    ("first", "second", "parts"),
    [
        (abs(H), RADIANS, "magnitude_radians"),
        (abs(H), DEGREES % 360, "magnitude_degrees"),
        (DECIBELS, RADIANS, "db_radians"),
        (DECIBELS, DEGREES, "db_degrees"),
    ],
)
def test_polar_parts_are_refused_with_the_key_that_reads_them(tmp_path, first, second, parts):
    np.save(path := tmp_path / "h.npy", np.stack([first, second], -1))
    with pytest.raises(ValueError, match=f"h.npy: .* parts: {parts},"):
        drops(stored(path, ARRAY, AXES, "xlsim"))
    assert_allclose(drops(stored(path, ARRAY, AXES, "xlsim", parts=parts)), H)
    size, unit = parts.split("_")
    other = f"{size}_{'degrees' if unit == 'radians' else 'radians'}"
    with pytest.raises(ValueError, match=f"give parts: {parts}"):
        drops(stored(path, ARRAY, AXES, "xlsim", parts=other))
    as_they_are = stored(path, ARRAY, AXES, "xlsim", parts="real_imaginary")
    assert_allclose(drops(as_they_are), first + 1j * second)


def test_decibels_with_path_loss_or_by_name_are_not_taken_for_real_parts(tmp_path):
    path = tmp_path / "h.npz"
    np.savez(path, a=DECIBELS - 90, b=RADIANS, gain=DECIBELS[:1], phase=RADIANS[:1])
    for names in (["a", "b"], ["b", "a"], ["gain", "phase"]):
        with pytest.raises(ValueError, match="like a magnitude and phase"):
            drops(stored(path, ARRAY, AXES, "xlsim", names))
    with pytest.raises(ValueError, match="for decibels, give parts: db_radians"):
        drops(stored(path, ARRAY, AXES, "xlsim", ["a", "b"], parts="magnitude_radians"))


def netcdf3(path, values, **encoding):
    data = xr.Dataset({"h": ([*AXES, "part"], values)}, {"user": [3, 4, 5, 6]})
    data.to_netcdf(path, engine="scipy", encoding={"h": encoding})


def netcdf4(path, values, **encoding):
    """The layout of the netCDF library: a dimension scale for each axis."""
    with h5py.File(path, "w") as file:
        packed = np.nan_to_num(values / encoding.get("scale_factor", 1), nan=-9999)
        data = file.create_dataset("h", data=packed.astype(encoding.pop("dtype", float)))
        data.attrs.update(encoding)
        for axis, name, size in zip(data.dims, [*AXES, "part"], values.shape, strict=True):
            file[name] = np.arange(size)
            file[name].make_scale(name)
            axis.attach_scale(file[name])


@pytest.mark.parametrize("save", [netcdf3, netcdf4])
def test_netcdf(tmp_path, save):
    save(path := tmp_path / "h.nc", PAIR)
    assert_allclose(drops(stored(path, ARRAY, AXES, "xlsim")), H)
    with pytest.raises(ValueError, match=r"calls its axes \[drop, user, antenna, part\]"):
        stored(path, ARRAY, ["user", "drop", "antenna"], "xlsim")

    holed = PAIR.copy()
    holed[3, 1, 2] = np.nan
    save(path, holed, dtype="int16", scale_factor=1e-3, _FillValue=-9999)
    with pytest.warns(UserWarning, match="drop 3, user 1"):
        found = drops(stored(path, ARRAY, AXES, "xlsim", missing="skip_drops"))
    assert_allclose(found, H[[0, 1, 2, 4]], atol=2e-3)


def test_a_file_with_holes_goes_on_as_told_and_says_what_is_left_out(read):
    whole = np.stack([free_space(), 1j * free_space(), -free_space()], axis=1)
    holed, axes = whole.copy(), ["drop", "subcarrier", "user", "antenna"]
    holed[1, 0, 2, 3], holed[3, 0, 2, 0] = np.nan, np.inf
    with pytest.raises(ValueError, match=r"in 2 of .* skip_drops leaves out 2 of 5 drops; .* zero"):
        read(holed, axes)

    with pytest.warns(UserWarning, match=r"2 of 5 drops are left out: \[1, 3\]"):
        found = read(holed, axes, missing="skip_drops")
    assert_allclose(found.h, whole[::2])
    assert_allclose(found.positions, PLACES[::2])
    with pytest.warns(UserWarning, match=r"1 of 4 users are left out: \[2\]"):
        found = read(holed, axes, missing="skip_users")
    assert_allclose(found.h, whole[:, :, [0, 1, 3]])
    assert_allclose(found.positions, PLACES[:, [0, 1, 3]])
    with pytest.warns(UserWarning, match=r"1 of 3 subcarriers are left out: \[0\]"):
        assert_allclose(read(holed, axes, missing="skip_subcarriers").h, whole[:, 1:])
    with pytest.warns(UserWarning, match="taken as 0, in 2 of 5 drops and 1 of 4 users"):
        assert_allclose(read(holed, axes, missing="zero").h, np.where(holed == whole, whole, 0))

    holed[:, 0, 2, 3] = np.nan
    with pytest.raises(ValueError, match="in all; missing: skip_users"):
        read(holed, axes, missing="skip_drops")


def test_a_level_that_no_link_has_draws_a_warning_and_has_a_cure(read):
    h = free_space()
    with pytest.warns(UserWarning, match="27 dB below free space"):
        read(h / 512**0.5)
    assert_allclose(read(h / 512**0.5, gain_db="27.09 dB").h[:, 0], h, rtol=1e-3)
    assert_allclose(read(h / 512**0.5, gain_db=0).h[:, 0], h / 512**0.5)
    read(h * np.array([1, 0.01, 0.01, 0.01])[:, None])  # most users are blocked
    with pytest.warns(UserWarning, match="has no path loss"):
        read(h / abs(h))


def test_a_stored_array_of_positions_may_name_its_unit(tmp_path):
    data = xr.Dataset({"places": (["user", "xyz"], PLACES[0] / 1e3, {"units": "km"})})
    data.to_netcdf(tmp_path / "a.nc", engine="scipy")
    np.savez(tmp_path / "a.npz", pos_km=PLACES[0] / 1e3)
    for name in ("a.nc", "a.npz"):
        assert_allclose(xlsim.Sites.from_file(tmp_path / name).positions, PLACES[0])
