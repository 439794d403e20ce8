"""Claims end where a part's code is replaced, and needs stay."""

import pytest

import xlsim
from xlsim.core.traits import traits_of

ARRAY = xlsim.URA(4, 2, 2e9)
ROWS = xlsim.Traits(rows_independent=True)


class Mixin:
    def precode(self, h):
        return h


def subclass(*bases, **members):
    return type("Mine", bases, members)


@pytest.mark.parametrize(
    ("kind", "keeps_claims"),
    [
        (subclass(xlsim.ZF), True),
        (subclass(xlsim.ZF, label="mine", helper=lambda self: 1), True),
        (subclass(xlsim.ZF, precode=Mixin.precode, traits=ROWS), True),
        (subclass(xlsim.ZF, precode=Mixin.precode), False),
        (subclass(Mixin, xlsim.ZF), False),
        (subclass(subclass(Mixin, xlsim.ZF)), False),
        (subclass(xlsim.GreedySelection, is_random=property(lambda self: False)), False),
    ],
)
def test_a_subclass_keeps_claims_only_with_its_parents_code(kind, keeps_claims):
    assert traits_of(kind()).rows_independent is keeps_claims


def test_an_object_may_replace_a_method_or_its_traits():
    part = xlsim.ZF()
    part.precode = lambda h: h
    assert not traits_of(part).rows_independent
    part.traits = ROWS
    assert traits_of(part) == ROWS and xlsim.ZF.traits != ROWS


def test_the_two_attributes_agree_with_the_traits():
    by_trait = subclass(xlsim.ZF, traits=xlsim.Traits(compilable=False, spans_band=True))
    by_attribute = subclass(xlsim.ZF, compilable=False, spans_band=True)
    for kind in (by_trait, by_attribute, subclass(by_attribute, traits=ROWS)):
        for holder in (kind, kind(), kind.traits, traits_of(kind())):
            assert (holder.compilable, holder.spans_band) == (False, True)
    outer = xlsim.ZF()
    outer.inner = xlsim.MRT()
    outer.inner.compilable = False
    assert not outer.compilable and not traits_of(outer).compilable and xlsim.MRT().compilable


def test_traits_that_cannot_be_meant_are_refused():
    with pytest.raises(TypeError, match=r"must be an xlsim\.Traits"):
        subclass(xlsim.ZF, traits={"rows_independent": True})
    with pytest.raises(ValueError, match="rows_independent must be True or False"):
        xlsim.Traits(rows_independent="no")
