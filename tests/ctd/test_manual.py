import inspect
import re

import pytest

from ctd_worker import ctd
from tests.support.system import ROOT

PAGE = (ROOT / "docs" / "library.md").read_text(encoding="utf-8")


def test_the_example_runs_and_its_assertions_hold():
    (example,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    names = {}
    exec(example, names)
    assert len(names["model"].basis) == 3


def test_every_public_name_is_documented():
    assert [name for name in ctd.__all__ if f"`{name}" not in PAGE] == []


REFERENCE = PAGE.partition("## Reference")[2].partition("\n## ")[0]


def parameters(function):
    return [
        (each.name, each.kind, each.default)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]


@pytest.mark.parametrize(("name", "arguments"), re.findall(r"`([\w.]+)\(([^`]*)\)`", REFERENCE))
def test_a_signature_is_that_of_the_code(name, arguments):
    owners = (ctd, ctd.Basis, ctd.Decomposition, ctd.DynamicCTD, ctd.Fibers)
    name = name.rpartition(".")[2]
    functions = [getattr(owner, name) for owner in owners if callable(getattr(owner, name, None))]
    documented = eval(f"lambda {arguments}: None", dict(vars(ctd)))
    assert functions
    for function in functions:
        assert parameters(function) == parameters(documented)


ONES = [[1.0, 1.0], [0.0, 1.0]]
FIBERS = ctd.Fibers.unfold(ONES)


def basis():
    made = ctd.Basis()
    made.offer(FIBERS)
    return made


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ctd.ctd_s(ONES, 1.5), "samples"),
        (lambda: ctd.ctd_s(ONES, 1, seed=-1), "seed"),
        (lambda: ctd.ctd_s(ONES, 1, mode=-1), "mode"),
        (lambda: ctd.ctd_s(ONES, 1, epsilon="small"), "epsilon"),
        (lambda: ctd.ctd_s(None, 1), "array of numbers"),
        (lambda: ctd.ctd_s(3.0, 1), "array of numbers"),
        (lambda: ctd.ctd_s([["a"]], 1), "array of numbers"),
        (lambda: ctd.ctd_s(ONES, 1).relative_error([1.0]), "1 modes"),
        (lambda: ctd.Bounds(max_fibers=2.5), "max_fibers"),
        (lambda: ctd.Bounds(window=float("nan")), "window"),
        (lambda: ctd.DynamicCTD("ten"), "samples"),
        (lambda: ctd.DynamicCTD(1, mode=-1), "mode"),
        (lambda: ctd.DynamicCTD(1, bounds=None), "bounds"),
        (lambda: ctd.DynamicCTD(1, start=ONES), "start"),
        (lambda: ctd.DynamicCTD(1, mode=2).update(FIBERS), "mode"),
        (lambda: ctd.DynamicCTD(1).update(ONES, step=0.5), "step"),
        (lambda: ctd.DynamicCTD(1).update(ONES, examine=[2]), "examine holds the position 2"),
        (lambda: ctd.DynamicCTD(1).update(ONES, examine=[-1]), "examine holds the position -1"),
        (lambda: ctd.DynamicCTD(1).update(ONES, withhold=[True, False]), "withhold"),
        (lambda: ctd.DynamicCTD.from_state({}), "lacks 'basis'"),
        (lambda: ctd.DynamicCTD.from_state(None), "cannot restore"),
        (lambda: ctd.Basis.from_state(basis().to_state(), window=3), "window"),
        (lambda: basis().evict([2]), "position 2"),
        (lambda: basis().offer(ONES), "Fibers"),
        (lambda: basis().credit(ctd.Basis().project(FIBERS)), "onto 0 columns"),
    ],
)
def test_bad_input_raises_a_value_error_that_names_it(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
