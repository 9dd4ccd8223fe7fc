from typing import NamedTuple

import numba

from spaam_core.runtime import kernels
from spaam_core.runtime.kernels import COMPILE_NOTICE, SameType, explaining_the_wait
from spaam_core.runtime.parts import folded, inlined


def test_compiling_is_announced_once_and_compiled_code_is_not():
    double, said = numba.njit(lambda value: 2 * value), []
    for _ in range(2):
        with explaining_the_wait(said.append):
            double(1), double(1.5)
    assert said == [COMPILE_NOTICE]


class Add(NamedTuple):
    amount: float

    @inlined
    def apply(self, tracks, subject, value):
        return value + self.amount


class Scale(NamedTuple):
    factor: int

    @inlined
    def apply(self, tracks, subject, value):
        return value * self.factor * subject


class Idle(NamedTuple):
    name: int


def test_a_kernel_takes_a_tuple_of_known_type_as_it_takes_a_plain_one():
    amount, typed = numba.njit(lambda part: part.amount), SameType()
    assert [amount(typed(Add(1.5))), amount(Add(2.5)), typed(Add(3.5)).amount] == [1.5, 2.5, 3.5]
    # Had numba looked at the value, it would have compiled for an integer.
    assert amount(typed(Add(4))) == 4.0
    assert len(amount.signatures) == 1


def test_a_fold_applies_the_parts_that_have_its_method_in_order():
    fold, parts = folded("apply"), (Add(1.0), Idle(0), Scale(3))
    assert (
        fold(parts, 0, 2.0, 4.0) == numba.njit(lambda a, b, c, d: fold(a, b, c, d))(parts, 0, 2.0, 4.0) == 30
    )


def test_an_edit_to_a_cost_term_renews_the_search_but_not_the_solver(monkeypatch):
    modules, read = ("spaam_core.association.hypotheses", "spaam_core.association.presolve"), kernels._read
    before = [kernels._digest(module) for module in modules]
    edited = lambda name: ("edited", []) if name == "spaam_core.cost.stops" else read(name)  # noqa: E731
    monkeypatch.setattr(kernels, "_read", edited)
    assert [kernels._digest(module) == old for module, old in zip(modules, before, strict=True)] == [
        False,
        True,
    ]
