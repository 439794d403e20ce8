import pytest

from xlsim.core.quantities import expand_range, quantity
from xlsim.io.yaml_file import parse_yaml, read_yaml


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    text = "# Zoë's study\nusers:\n  spread: 5°\t# wide\n\n  distance:\xa02e3\n"
    (tmp_path / "a.yaml").write_bytes(text.replace("\n", end).encode(encoding))
    document = read_yaml(tmp_path / "a.yaml")
    assert document.data == {"users": {"spread": "5°", "distance": 2000.0}}
    assert document.locate(("users", "distance")).endswith("a.yaml, line 5")


def test_the_traps_of_yaml_1_1_are_avoided():
    data = parse_yaml("no: 010\n1: 2e9\nb: '3'\nc: 1:30\nd: TRUE", "a").data
    assert data == {"no": 10, "1": 2e9, "b": "3", "c": "1:30", "d": True}


def test_anchors_and_merges():
    data = parse_yaml("a: &base {x: 1, y: 2}\nb: {<<: *base, y: 3}", "a").data
    assert data["b"] == {"x": 1, "y": 3}


ALIASES = "a0: &a0 [1]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 10)}]\n" for n in range(1, 10)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3", "line 3: duplicate key 'a', first given on line 1"),
        ("a:\n\tb: 1", "line 2: indented with a tab"),
        ("a: [1, 2\nb: 3", "line 2: not valid YAML"),
        ("a: [7,5, 75]", "line 1: a comma between digits is ambiguous"),
        ("a: {distance: 7,5}", "line 1: a comma between digits is ambiguous"),
        ("a: !!python/name:math.pi", "line 1: the tag .* is not allowed"),
        ("a: " + "[" * 5000, "line 1: nested deeper than the limit of 32"),
        ("a: &a [*a]", "aliases nest deeper than the limit of 32"),
        (ALIASES, "more than the limit of 100,000 values"),
    ],
    ids=range(9),
)
def test_wrong_yaml_is_refused_with_its_line(text, message):
    with pytest.raises(ValueError, match=f"a.yaml.*{message}"):
        parse_yaml(text, "a.yaml")


@pytest.mark.parametrize(
    ("text", "kind", "value"),
    [
        ("28 GHz", "frequency", 28e9),
        ("3,5ghz", "frequency", 3.5e9),
        ("30 dBm", "power", 1),
        ("-10 dBW", "power", 0.1),
        ("200 mW", "power", 0.2),
        ("7 cm", "length", 0.07),
        ("10 000", "number", 1e4),
        ("1,000,000", "number", 1e6),
        ("3.14159265358979 rad", "angle", 180),
    ],
)
def test_quantities(text, kind, value):
    assert quantity(text, kind) == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "kind", "message"),
    [
        ("30 dB", "power", "not a unit of power"),
        ("1 MW", "power", "not a unit of power"),
        ("1,000", "number", "ambiguous"),
        (True, "number", "expected a number"),
        (".nan", "length", "not a number"),
    ],
)
def test_wrong_quantities(text, kind, message):
    with pytest.raises(ValueError, match=message):
        quantity(text, kind)


def test_ranges():
    assert expand_range({"logspace": [-1, 1, 3]}) == [0.1, 1, 10]
    assert expand_range("linspace(0, 1, 3)") == [0, 0.5, 1]
    assert expand_range({"geomspace": ["1 GHz", "4 GHz", 3]}) == ["1.0 GHz", "2.0 GHz", "4.0 GHz"]
    with pytest.raises(ValueError, match="1 to 10,000 values, not 1e"):
        expand_range({"linspace": [0, 1, 1e12]})
    with pytest.raises(ValueError, match="geomspace takes the first and last value"):
        expand_range({"logspace": [1, 1000, 4]})
