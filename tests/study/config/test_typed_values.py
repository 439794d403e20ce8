"""Lists and counts as people type them."""

import pytest

from xlsim.study.config import schema, sweep

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:the array has a pose", "ignore:spacing is"
)


@pytest.fixture
def load(tmp_path):
    def load(text, *settings):
        (tmp_path / "a.yaml").write_text("schemes: {zf: {precoder: zf}}\n" + text)
        return schema.load(schema.Study, tmp_path / "a.yaml", settings)

    return load


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("sweep: {tx_power: [10, 20, 30 dBm]}", [], "line 2: sweep.tx_power: .* 10 means 10 W"),
        ("sweep: {users.distance: [3, 2, 1 km]}", [], "3 means 3 m"),
        ("", ["sweep.tx_power=[0, 10, 20 dBm]"], "--set .* give every value its unit"),
        ("sweep: {tx_power: {linspace: [10, 30 dBm, 3]}}", [], "both ends"),
    ],
)
def test_a_series_with_a_unit_at_its_end_is_refused(load, text, settings, message):
    with pytest.raises(ValueError, match=message):
        load(text, *settings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("array: {position: [50, 20, 900 cm]}", "array.position: .* 50 means 50 m"),
        ("array: {orientation: [1, 0, 0.1 rad]}", "1 means 1 deg"),
        ("array: {spacing: [0.5, 0.7 lambda]}", "0.5 means 0.5 m"),
        ("sweep: {tx_power: [10 dBm, 20, 30]}", "20 means 20 W"),
        ("sweep: {array.position: [[0, 0, 0], [2, 1, 3 km]]}", "2 means 2 m"),
        ("sites: [[2, 3, 0.03 km, 90]]", "2 means 2 m"),
    ],
)
def test_any_other_mixture_says_how_it_is_read(load, text, message):
    with pytest.warns(UserWarning, match=message):
        load(text)


def test_a_list_with_one_reading_passes_in_silence(load):
    study = load("sweep: {users.distance: [10, 20, 30 m], tx_power: [1 W, 40 dBm]}")
    assert sweep.expand(study).axes == {"users.distance": [10, 20, 30], "tx_power": [1, 10]}
    load("sweep: {array.carrier_frequency: [2e9, 28 GHz]}")
    assert load("sites: [[0, 0, 900 cm], [100, 0, 25, 1 rad]]").arrays[0].position == (0, 0, 9)


@pytest.mark.parametrize(
    "text",
    ["trials: 10.000", "trials: '10.000'", "sweep: {tx_power: {linspace: [1, 2, 10.000]}}"],
)
def test_a_count_with_a_point_before_three_zeros_is_refused(load, text):
    with pytest.raises(ValueError, match=r"line 2: .*10\.000 is ambiguous; write 10 or 10000"):
        load(text)


def test_a_point_marks_decimals_in_any_other_number(load):
    study = load("tx_power: 10.000\ntrials: 10.0")
    assert (study.tx_power, study.trials) == (10, 10)
    assert type(study.written()["tx_power"]) is float


def test_uneven_commas_are_read_where_they_cannot_mark_decimals(load):
    assert load("array: {position: [0,0, 10]}").geometry.position == (0, 0, 10)
    assert load("", "array.position=[7,5, 10]").geometry.position == (7, 5, 10)
    assert load("sweep: {tx_power: [1,2,3, 4.5,6]}").sweep == {"tx_power": [1, 2, 3, 4.5, 6]}
    for values in ("[7,5, 10]", "[1, 2,5 W]", "[5, 1,000,000]"):
        with pytest.raises(ValueError, match="a comma between digits is ambiguous"):
            load(f"sweep: {{tx_power: {values}}}")
