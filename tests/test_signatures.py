"""A signature that the docs write is the real one: its names, order, ``*`` and defaults."""

import ast
import importlib.util
import inspect
import re
from pathlib import Path

import pytest

import xlsim

PAGES = sorted((Path(__file__).parents[1] / "docs").glob("*.md"))
PUBLIC = {name: getattr(xlsim, name) for name in dir(xlsim)}
if importlib.util.find_spec("sionna"):
    PUBLIC |= {name: getattr(xlsim.link, name) for name in xlsim.link.__all__}

# A signature without a name is that of the call of one of these.
CALLS = [x.call for x in PUBLIC.values() if isinstance(x, type) and hasattr(x, "call")]


def real(function):
    """Its parameters as the docs would write them, and their defaults."""
    function = function.__init__ if hasattr(function, "call") else function
    names, defaults = [], {}
    for name, parameter in inspect.signature(function).parameters.items():
        if name == "self" or parameter.kind is parameter.VAR_KEYWORD:
            continue
        if parameter.kind is parameter.VAR_POSITIONAL:
            name = f"*{name}"
        elif parameter.kind is parameter.KEYWORD_ONLY and not any("*" in x for x in names):
            names.append("*")
        names.append(name)
        defaults[name] = parameter.default
    return names, defaults


def written(text):
    """The names and the literal defaults in "a, b=1, *, c=(0, 0), ..."."""
    names, defaults = [], {}
    for item in re.split(r",\s*(?![^()\[\]]*[)\]])", text):
        name, _, default = item.partition("=")
        names.append(name)
        try:
            defaults[name] = ast.literal_eval(default)
        except (ValueError, SyntaxError):
            continue
    return names, defaults


def fault(text, function):
    """What is wrong with a signature, or None. It may end early, and "..." skips parameters."""
    (names, defaults), (real_names, real_defaults) = written(text), real(function)
    pattern = "".join(r"(\S+ )*" if name == "..." else re.escape(f"{name} ") for name in names)
    if not re.match(pattern, "".join(f"{name} " for name in real_names)):
        return f"the parameters are {', '.join(real_names)}"
    wrong = [name for name, value in defaults.items() if value != real_defaults[name]]
    return f"the default of {wrong[0]} is {real_defaults[wrong[0]]!r}" if wrong else None


def is_example(text, function):
    """Whether it is a call with values, as `MZF(align_rows=True)`, and no list of parameters."""
    (names, defaults), (real_names, real_defaults) = written(text), real(function)
    if names[0] != next(iter(real_names), None) or "=..." in text:
        return True
    return bool(defaults) and all(x != real_defaults.get(name, x) for name, x in defaults.items())


def faults(page):
    for name, text in re.findall(r"`(?:xlsim\.|link\.)*([\w.]*)\(([^`]+)\)`", page):
        text = " ".join(text.split())
        owner, _, member = name.partition(".")
        if not name and "=" in text:
            fitting = [x for x in CALLS if real(x)[0][:1] == written(text)[0][:1]]
            if fitting and all(fault(text, call) for call in fitting):
                yield f"({text}) is the call of no layer"
        elif owner in PUBLIC:
            function = getattr(PUBLIC[owner], member) if member else PUBLIC[owner]
            if not is_example(text, function) and (found := fault(text, function)):
                yield f"{name}({text}): {found}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_signatures_in_the_docs_are_the_real_ones(page):
    assert list(faults(page.read_text("utf-8"))) == []


@pytest.mark.parametrize(
    "text",
    [
        "`SZF.ranks(positions=None, h=None)`",
        "`SZF(array, rank=1, tiles=1)`",
        "`SZF(array, rank=1, regularization=0, tiles=2)`",
        "`(positions, cells=None, weights=None)`",
    ],
)
def test_a_wrong_signature_is_noticed(text):
    assert len(list(faults(text))) == 1
