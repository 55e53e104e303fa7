"""The workflows of BoTorch's tutorials, with the switch off and on."""

from contextlib import nullcontext
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import botorch.optim
from botorch.acquisition import PosteriorMean, qKnowledgeGradient
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from torch import Tensor

from benchmarks.common import timed
from benchmarks.speed.drop_in.comparison import SEEDS, Row, Step, arguments_of, share_of_value
from benchmarks.speed.drop_in.data import observations
from benchmarks.speed.switch.workflows import LOOK_AHEAD, ROWS
from benchmarks.speed.tables import DEFAULT_THREADS, RATIOS, Settings, Table, with_threads
from botorch_ext import accel

HEADER = [
    "workflow",
    "route",
    "BoTorch (s)",
    *RATIOS,
    "without the fit",
    "value, as a share of BoTorch's",
]


class Found(NamedTuple):
    """What a search gives."""

    acqf: Any
    batch: Tensor
    value: Tensor


class Run(NamedTuple):
    """One iteration."""

    step: Step
    found: Found
    seconds: float
    seconds_without_fit: float


def search(row: Row, step: Step, X: Tensor, acqf: Any = None, **changes: Any) -> Found:
    """Build the criterion, with any maxima that it needs, and optimise it."""
    acqf = acqf or step.build(sampler=None)
    arguments = arguments_of(row, step, X) | changes
    return Found(acqf, *getattr(botorch.optim, step.function)(acqf, **arguments))


def iteration(row: Row, seed: int) -> Run:
    X, Y = observations(row.problems[0], row.n, seed)
    fitting, step = timed(partial(row.prepare, X, Y), seed)
    searching, found = timed(partial(search, row, step, X), seed)
    return Run(step, found, fitting + searching, searching)


def both_ways(row: Row, seed: int) -> tuple[Run, float]:
    """BoTorch's iteration, and how many times faster ours is."""
    theirs = iteration(row, seed)
    with accel.profile():
        return theirs, theirs.seconds / iteration(row, seed).seconds


def on_their_model(row: Row, seed: int, theirs: Run) -> tuple[str, float, float]:
    """The route of our search, how many times faster it is, and its share of the value."""
    X, _ = observations(row.problems[0], row.n, seed)
    with accel.profile() as report:
        seconds, ours = timed(partial(search, row, theirs.step, X), seed)
    (route,) = [entry.route for entry in report.rows if entry.function == theirs.step.function]
    return route, theirs.seconds_without_fit / seconds, share(row, theirs, ours, X)


def share(row: Row, run: Run, ours: Found, X: Tensor) -> float:
    theirs = run.found
    if isinstance(ours.acqf, PathwiseThompsonSampling):
        # BoTorch gets the path that we drew.
        theirs = search(row, run.step, X, ours.acqf)
    if isinstance(ours.acqf, qKnowledgeGradient):
        # The fantasies are the same. Without a `current_value` the criterion includes that.
        level = 0.0
        if ours.acqf.current_value is None:
            level = float(search(row, run.step, X, PosteriorMean(ours.acqf.model), q=1).value)
        return 1 + float((ours.value - theirs.value) / (theirs.value - level).abs())
    return share_of_value(run.step, theirs.acqf, theirs.batch, ours.batch)


def warm_up(row: Row) -> None:
    X, Y = observations(row.problems[0], 12, 0)
    for switch in (nullcontext, accel.profile):
        with switch():
            search(row, row.prepare(X, Y), X, num_restarts=2, raw_samples=8, options={"maxiter": 3})


def cells(name: str, row: Row) -> list[Any]:
    warm_up(row)
    runs, ratios = zip(*(both_ways(row, seed) for seed in SEEDS), strict=True)
    searches = map(partial(on_their_model, row), SEEDS, runs)
    routes, search_ratios, shares = zip(*searches, strict=True)
    _, default = with_threads(DEFAULT_THREADS, partial(both_ways, row, SEEDS[0]))
    return [
        name,
        " or ".join(sorted(set(routes))),
        f"{median(run.seconds for run in runs):.2f}",
        *(f"{ratio:.1f}" for ratio in (median(ratios), default, median(search_ratios))),
        [f"{share:.3f}" for share in shares],
    ]


def tutorials(settings: Settings) -> Table:
    return Table(HEADER, (cells(name, row) for name, row in ROWS.items() if settings.wants(name)))


def look_ahead(settings: Settings) -> Table:
    rows = LOOK_AHEAD.items()
    return Table(HEADER, (cells(name, row) for name, row in rows if settings.wants(name)))
