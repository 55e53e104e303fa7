"""Running one call both ways, and judging the points."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import botorch.optim
import moocore
import torch
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import Ackley, Hartmann, Michalewicz
from torch import Tensor

from benchmarks.common import timed
from benchmarks.speed.drop_in.data import observations, unit_box
from botorch_ext import optim

SEEDS = (101, 102, 103)
JUDGING_DRAWS = 4096
SINGLE = (Hartmann(6), Ackley(6), Michalewicz(6))


@dataclass(frozen=True)
class Step:
    """One step of a user's loop, with its model already fitted.

    Attributes:
        build: Makes the criterion, given `sampler=`: None for its default.
        arguments: Those of the call that differ from 20 restarts, 1024 raw samples and a
            sequential batch in the unit cube.
        function: The name of the function that is called.
        takes_sampler: If not, a criterion with its own draws is its own judge.
    """

    build: Callable[..., Any]
    arguments: dict[str, Any] = field(default_factory=dict)
    function: str = "optimize_acqf"
    takes_sampler: bool = True


@dataclass(frozen=True)
class Row:
    """A step, and what it is run on."""

    prepare: Callable[[Tensor, Tensor], Step]
    q: int
    problems: tuple[Any, ...] = SINGLE
    n: int = 50
    sequential: bool = True


class Comparison(NamedTuple):
    """BoTorch's time, its ratio to ours, and our value as a share of BoTorch's."""

    seconds: float
    ratio: float
    share: float
    route: str


def arguments_of(row: Row, step: Step, X: Tensor) -> dict[str, Any]:
    """All but the criterion."""
    arguments: dict[str, Any] = {"q": row.q}
    if step.function != "optimize_acqf_discrete":
        arguments |= {"bounds": unit_box(X), "num_restarts": 20, "raw_samples": 1024}
    if step.function == "optimize_acqf":
        arguments["sequential"] = row.sequential
    return arguments | step.arguments


def compare(row: Row, problem: Any, seed: int) -> Comparison:
    """Each side gets a criterion of its own, built outside the timing."""
    X, Y = observations(problem, row.n, seed)
    torch.manual_seed(seed)
    step = row.prepare(X, Y)
    arguments = arguments_of(row, step, X)
    seconds = []
    batches = []
    for module in (botorch.optim, optim):
        torch.manual_seed(seed)
        acqf = step.build(sampler=None)
        call = partial(getattr(module, step.function), acqf, **arguments)
        elapsed, (batch, _) = timed(call, seed)
        seconds.append(elapsed)
        batches.append(batch)

    route = route_of(acqf, step, arguments, X)
    share = share_of_value(step, acqf, *batches)
    return Comparison(seconds[0], seconds[0] / seconds[1], share, route)


def route_of(acqf: Any, step: Step, arguments: dict[str, Any], X: Tensor) -> str:
    """The mixed and the discrete function take the route of a sequential batch."""
    if step.function == "optimize_acqf":
        return optim.explain(acqf, **arguments).route
    return optim.explain(acqf, unit_box(X), arguments["q"], sequential=True).route


@torch.no_grad()
def share_of_value(step: Step, acqf: Any, theirs: Tensor, ours: Tensor) -> float:
    """The criterion with fresh draws at our batch, over that at BoTorch's."""
    if torch.equal(theirs, ours):
        return 1.0
    sampler = SobolQMCNormalSampler(torch.Size([JUDGING_DRAWS]), seed=0)
    if type(acqf) is qLogNoisyExpectedHypervolumeImprovement:
        their_gain, our_gain = hypervolume_gains(acqf, sampler, theirs, ours)
        return our_gain / their_gain
    judge = step.build(sampler=sampler) if step.takes_sampler else acqf
    their_value = judge(theirs.unsqueeze(0))
    our_value = judge(ours.unsqueeze(0))
    if getattr(judge, "_log", False):
        return float((our_value - their_value).exp())
    return float(1 + (our_value - their_value) / their_value.abs())


def hypervolume_gains(acqf: Any, sampler: Any, *batches: Tensor) -> list[float]:
    """Noisy q-EHVI by its definition. BoTorch would take minutes to split so many fronts."""
    n = len(acqf.X_baseline)
    samples = sampler(acqf.model.posterior(torch.cat([acqf.X_baseline, *batches])))
    outcomes = acqf.objective(samples)
    for constraint in acqf.constraints or ():
        is_infeasible = constraint(samples).unsqueeze(-1) > 0
        outcomes = torch.where(is_infeasible, acqf.ref_point, outcomes)
    volume = moocore.Hypervolume(acqf.ref_point.numpy(), maximise=True)

    def mean_volume(draws: Tensor) -> float:
        return sum(map(volume, draws.numpy())) / len(draws)

    baseline = outcomes[:, :n]
    before = mean_volume(baseline)
    by_batch = outcomes[:, n:].chunk(len(batches), 1)
    return [mean_volume(torch.cat([baseline, new], 1)) - before for new in by_batch]


def warm_up(row: Row) -> None:
    """Imports, and the kernel that BoTorch compiles on first use."""
    X, Y = observations(row.problems[0], 20, 0)
    step = row.prepare(X, Y)
    arguments = arguments_of(row, step, X) | {"q": min(row.q, 2)}
    if "raw_samples" in arguments:
        arguments |= {"num_restarts": 2, "raw_samples": 8, "options": {"maxiter": 3}}
    for module in (botorch.optim, optim):
        getattr(module, step.function)(step.build(sampler=None), **arguments)
