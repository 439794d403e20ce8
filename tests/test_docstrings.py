"""Every public name says what it is for with an example, and the examples run."""

import doctest
import importlib.util
import inspect

import pytest

import xlsim

HAS_SIONNA = importlib.util.find_spec("sionna") is not None
PUBLIC = dict.fromkeys(dir(xlsim), xlsim)
if HAS_SIONNA:
    PUBLIC |= dict.fromkeys(xlsim.link.__all__, xlsim.link)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.cleandoc(getattr(PUBLIC[name], name).__doc__ or "")
    example = doctest.DocTestParser().get_doctest(text, {"__name__": name}, name, None, 0)
    assert any(x.want for x in example.examples), f"{name} has no example with a result"
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    assert runner.run(example, out=report.append).failed == 0, "".join(report)
