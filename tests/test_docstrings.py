"""`help()` is enough to use a public criterion, optimizer or strategy, and its examples run."""

import doctest
import inspect
import re

import pytest

import botorch_ext
from botorch_ext import acquisition, diagnostics, models, optim, strategies, targeting
from botorch_ext.integration import ax, optuna


def exported(*modules):
    things = {getattr(module, name) for module in modules for name in module.__all__}
    return sorted(filter(callable, things), key=qualified_name)


def qualified_name(thing):
    return f"{thing.__module__}.{thing.__name__}"


# Their arguments are documented by BoTorch.
DROP_INS = (optim.optimize_acqf, optim.optimize_acqf_discrete, optim.optimize_acqf_mixed)
NOT_METHODS = (
    optim.Box,
    optim.explain,
    strategies.Data,
    strategies.Problem,
    strategies.Step,
    *DROP_INS,
)
METHODS = [thing for thing in exported(acquisition, optim, strategies) if thing not in NOT_METHODS]
MODULES = (botorch_ext, acquisition, diagnostics, models, optim, strategies, targeting, ax, optuna)
WITH_EXAMPLES = [thing for thing in exported(*MODULES) if ">>>" in thing.__doc__]
# Base classes, general tools, and this package's own default.
WITHOUT_SOURCE = (
    acquisition.ClosedFormCriterion,
    acquisition.ImprovementCriterion,
    strategies.Auto,
    strategies.RandomSearch,
    strategies.Strategy,
)


@pytest.mark.parametrize("thing", WITH_EXAMPLES, ids=qualified_name)
def test_the_example_gives_what_it_shows(thing):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(thing), {}, "example", None, None)
    results = doctest.DocTestRunner(verbose=False).run(example)
    assert results.attempted > 0
    assert results.failed == 0


@pytest.mark.parametrize("thing", METHODS, ids=qualified_name)
def test_a_method_has_every_argument_an_example_and_a_source(thing):
    text = inspect.getdoc(thing)
    documented = set(re.findall(r"^    \**(\w+): ", text, re.M))
    assert set(inspect.signature(thing).parameters) <= documented
    assert thing in WITH_EXAMPLES
    if thing not in WITHOUT_SOURCE:
        source = " ".join(text.partition("Source:")[2].split())
        assert re.search(r'\(\d{4}\), ".+"|This package', source)
