"""Whatever changes the numbers, a folder never mixes the old with the new."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pytest

import xlsim
from tests import own_parts as own
from xlsim.core import nullspace

PART = """
import numpy as np
import xlsim
{head}

class Mine(xlsim.Precoder):
    def __init__(self, file=None, **kwargs):
        super().__init__(**kwargs)
        self.file = file
        {setup}

    def precode(self, h):
        h = xlsim.to_numpy(h)
        {first}
        return h.conj().swapaxes(1, 2) * np.linspace({taper}, 1, 48)[:, None]
"""


def source(head="", setup="", first="", taper="1"):
    return PART.format(head=head, setup=setup, first=first, taper=taper)


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)


def scheme(precoder="mine.Mine", **more):
    return {"a": {"precoder": precoder, **more}}


EDITS = {
    "behind a re-export": (
        {"mine/__init__.py": "from .inner import Mine", "mine/inner.py": source()},
        {"mine/inner.py": source(taper="2")},
        "mine.inner.Mine.precode",
    ),
    "a constant of another module": (
        {"mine.py": source("import helper", taper="helper.TAPER"), "helper.py": "TAPER = 1"},
        {"helper.py": "TAPER = 1.0001"},
        "helper.TAPER",
    ),
    "a helper imported late": (
        {
            "mine.py": source(first="from helper import f", taper="f()"),
            "helper.py": "f = lambda: 1",
        },
        {"helper.py": "f = lambda: 2"},
        "helper.f",
    ),
    "a branch that few drops take": (
        {"mine.py": source(first="if abs(h).max() > 9: h = h.real")},
        {"mine.py": source(first="if abs(h).max() > 9: h = h.imag")},
        "mine.Mine.precode",
    ),
    "a file that the constructor reads": (
        {
            "mine.py": source(setup="self.w = np.loadtxt('w' + '.txt')", taper="self.w"),
            "w.txt": "1",
        },
        {"w.txt": "2"},
        "Mine.w",
    ),
    "a file that only a call reads": (
        {"mine.py": source(taper="np.loadtxt('w.txt')"), "w.txt": "1"},
        {"w.txt": "2"},
        "the SINR of stored drops moves",
    ),
}


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_is_refused_and_a_new_name_gets_the_new_numbers(study, name):
    before, after, cause = EDITS[name]
    write(before)
    old = study(schemes=scheme()).drops.sinr.values
    write(after)
    with pytest.raises(ValueError, match=f"scheme a from other code or data .*{cause}"):
        study(schemes=scheme(), trials=20)
    np.testing.assert_array_equal(xlsim.load_results("out").drops.sinr, old)
    renamed = study(schemes={"b": scheme()["a"]}).drops.sinr.values
    np.testing.assert_array_equal(renamed, study("fresh", schemes=scheme()).drops.sinr)
    assert (renamed == old).all() == ("few drops" in name)


def test_a_file_in_the_options_counts_by_its_content(study):
    write({"mine.py": source(taper="np.loadtxt(self.file)[0]"), "w.txt": "1 5"})
    study(schemes=scheme(options={"file": "w.txt"}))
    write({"w.txt": "1 6"})
    with pytest.raises(ValueError, match=r"the file w\.txt has changed"):
        study(schemes=scheme(options={"file": "w.txt"}))


def test_comments_other_classes_counters_and_logs_are_no_edit(study):
    counting = "global N; N += 1; CALLS.append(len(h)); open(self.file, 'a').write('x')"
    text = source("N, CALLS = 0, []", first=counting)
    write({"mine.py": text})
    study(schemes=scheme(file="log.txt"))
    write({"mine.py": f"# A remark\n{text}\nclass Other(xlsim.ZF): pass\n"})
    results = study(schemes=scheme(file="log.txt") | {"b": {"precoder": "mine.Other"}})
    assert (
        results.metadata["blocks"]["0001"]["series"] == results.metadata["study"]["series"][0][1:]
    )


def test_a_class_redefined_in_a_cell(study):
    def cell(taper):
        exec(source(taper=taper), scope := {"__name__": "__main__"})
        return scheme(scope["Mine"]())

    study(schemes=cell("1"))
    assert study(schemes=cell("1"), trials=12).metadata["runs"][-1]["drops"] == 2
    with pytest.raises(ValueError, match=r"Mine\.precode has changed"):
        study(schemes=cell("2"))


def test_a_module_edited_while_the_process_holds_the_old_one(study, tmp_path, monkeypatch):
    write({"held.py": source()})
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("held")
    monkeypatch.setitem(sys.modules, "held", sys.modules.pop("held"))
    write({"held.py": source(taper="25")})
    with pytest.raises(ValueError, match=r"held\.py was edited after this process imported it"):
        study(schemes=scheme("held.Mine"))
    importlib.reload(module)
    tapered = study(schemes=scheme("held.Mine") | {"b": {"precoder": "mrt"}}).drops.signal
    assert (tapered[0] < 0.9 * tapered[1]).all()


def test_an_object_that_was_trained_further(study):
    class Scaled(own.Matched):
        def build(self, input_shape):
            self.gain = self.add_weight((1,), "ones", name="gain")

    part = Scaled()
    study(schemes=scheme(part))
    study(schemes=scheme(part), trials=12)
    part.gain.assign([2.0])
    with pytest.raises(ValueError, match=r"gain.* has changed"):
        study(schemes=scheme(part))


def test_a_change_to_xlsims_own_core(study, monkeypatch):
    study()
    monkeypatch.setattr(nullspace, "FLAG_BELOW", 1e-4)
    with pytest.raises(ValueError, match=r"scheme zf .*core\.nullspace \(for zf\) has changed"):
        study()
    monkeypatch.setattr(xlsim, "__version__", "9.0")  # a new release is judged by its numbers
    blocks = study(trials=12).metadata["blocks"]
    assert blocks["0000"]["xlsim"] != blocks["0001"]["xlsim"]


def test_a_part_with_random_numbers_of_its_own_is_pointed_out_and_resumes(study):
    write({"mine.py": source(taper="np.random.rand()")})
    for trials in (10, 12):
        with pytest.warns(UserWarning, match="gives other numbers each time"):
            assert study(schemes=scheme(), trials=trials).summary.trials[0] == trials
