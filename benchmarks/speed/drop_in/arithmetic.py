"""How much of a call's time is arithmetic, and how much the overhead of Python and torch."""

from collections.abc import Callable
from functools import partial
from math import prod
from statistics import median
from typing import Any

from torch.profiler import profile

from benchmarks.common import timed
from benchmarks.speed.drop_in.calls import ROWS
from benchmarks.speed.drop_in.comparison import SEEDS, Row, arguments_of
from benchmarks.speed.drop_in.data import observations
from benchmarks.speed.tables import Settings, Table
from botorch_ext import optim

# An operation on no more numbers than this is taken to be all overhead.
SMALL = 2048
SHOWN = ("LogEI, n", "qLogNEI, q = 8", "objectives, q = 4", "a sum of kernels", "n = 1000")


def arithmetic_share(call: Callable[[], Any], seconds: float) -> float:
    """The time inside torch's operations on large tensors, as a share of the unprofiled time."""
    with profile(record_shapes=True) as trace:
        timed(call)
    microseconds = sum(
        event.self_cpu_time_total
        for event in trace.events()
        if event.key.startswith("aten::") and any(prod(s) > SMALL for s in event.input_shapes)
    )
    return microseconds / 1e6 / seconds


def arithmetic(settings: Settings) -> Table:
    """For the first problem and seed of each row."""

    def cells(name: str, row: Row) -> list[Any]:
        X, Y = observations(row.problems[0], row.n, SEEDS[0])
        step = row.prepare(X, Y)
        function = getattr(optim, step.function)
        call = partial(function, step.build(sampler=None), **arguments_of(row, step, X))
        seconds = median(timed(call)[0] for _ in range(5))
        return [name, seconds, f"{arithmetic_share(call, seconds):.0%}"]

    chosen = [name for name in ROWS if any(word in name for word in settings.words or SHOWN)]
    header = ["the call", "ours (s)", "share of arithmetic"]
    return Table(header, (cells(name, ROWS[name]) for name in chosen))
