"""Closed forms of acquisition functions, read from their attributes.

Each `read_` function takes an acquisition function, the model to use in place of its own, and trial
outcomes of that model. It returns a `ClosedForm`, or raises `NoClosedForm` with the reason.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.sampling import IIDNormalSampler, ListSampler, SobolQMCNormalSampler
from botorch.utils.safe_math import fatmax, logmeanexp, smooth_amax
from torch import Tensor

from botorch_ext._botorch import is_log
from botorch_ext.accel.internals import (
    OF_EVERY_MODULE,
    attributes_of,
    best_at_baseline,
    caches_every_pending_point,
    is_incremental,
    outcome_constraints,
)
from botorch_ext.acquisition.base import ClosedFormCriterion
from botorch_ext.acquisition.contracts import FusedCriterion, GreedyCriterion
from botorch_ext.acquisition.gains import (
    FRONT_DRAWS,
    ConditionalGain,
    FrontGain,
    GivenGain,
    best_so_far,
)
from botorch_ext.acquisition.outcomes import NoClosedForm, Outcomes, Probes, read_outcomes
from botorch_ext.models.gaussian.conditioning import Draws
from botorch_ext.models.gaussian.predictions import problem_shape
from botorch_ext.numerics.autodiff import Formula, Partials
from botorch_ext.numerics.improvement.single_point import log_ei, log_pi, of_excess
from botorch_ext.optim.search.greedy_batch import Gains, NextAcqf

# The result: an acquisition function in the terms of this package's contracts.


@dataclass(frozen=True, kw_only=True)
class ClosedForm:
    """An acquisition function in closed form.

    Attributes:
        acqf: That of one point, or one that knows the gain of each further point.
        outcomes: The objective and the constraints, if they were found by probing.
        is_incremental: Whether the original's value leaves out what its pending points gain.
        num_draws: How many joint draws suit the gain, if not the default.
    """

    acqf: FusedCriterion | GreedyCriterion
    outcomes: Outcomes | None = None
    is_incremental: bool = False
    num_draws: int | None = None

    def successive(self, q: int, rng: np.random.Generator, like: Tensor) -> NextAcqf:
        """The acquisition functions of q points in turn. `like` is as in `Gains`."""
        acqf = self.acqf
        if isinstance(acqf, GreedyCriterion):
            return Gains(acqf, q, self.num_draws, rng, like).given
        return lambda newest: acqf

    @classmethod
    def of(cls, acqf: GreedyCriterion, outcomes: Outcomes | None = None) -> "ClosedForm":
        """The closed form of one of this package's batch acquisition functions."""
        return cls(
            acqf=acqf,
            outcomes=outcomes,
            is_incremental=acqf.is_incremental,
            num_draws=acqf.num_draws,
        )


class GivenFormula(ClosedFormCriterion):
    """The acquisition function of a formula of all the model's outputs."""

    def __init__(self, model: Model, formula: Formula, *, log: bool, **parameters: Any) -> None:
        super().__init__(model, allow_multi_output=True, **parameters)
        self._given = formula
        self._log = log

    def formula(self, mean: Tensor, sigma: Tensor, **parameters: Tensor) -> Partials:
        return self._given(mean, sigma, **parameters)

    log_formula = formula


# The attributes of BoTorch's acquisition functions that the closed forms understand. Every
# attribute must be listed here. So one that a subclass or a later BoTorch adds, or a known one with
# a value of another kind, costs the closed form and never the answer.

# The closed forms have no smoothing. They stand for acquisition functions that smooth by no more
# than this, which is the largest of BoTorch's defaults.
_MOST_SMOOTHING = 1.001e-2

# The attributes that the `read_` functions look at, and refuse themselves if need be.
_READ = """
    model posterior_transform maximize best_f beta objective objective_index constraints
    _constraints ref_point cell_lower_bounds cell_upper_bounds X_pending X_baseline _X_baseline
    _full_X_baseline _X_baseline_and_pending incremental incremental_nehvi cache_pending _max_iep
"""
# What is derived from those, or only says how BoTorch computes the same quantity.
_DERIVED = """
    con_lower con_upper con_both con_lower_inds con_upper_inds con_both_inds prune_baseline
    marginalize_dim _cache_root q_in q_out q_subset_indices base_sampler baseline_samples
    baseline_obj _baseline_L _baseline_best_f alpha p_class p_kwargs partitioning
    _batch_sample_shape _prev_nehvi _initial_hvs
"""
_ANY_VALUE = frozenset((_READ + _DERIVED).split())


def is_narrow(width: Any) -> bool:
    """Whether a smoothing is no wider than BoTorch's defaults."""
    return not (torch.as_tensor(width) > _MOST_SMOOTHING).any()


def _is_tail(fat: Any) -> bool:
    """Whether `fat` chooses a tail. None says that a constraint's callable is a probability."""
    flags = fat if isinstance(fat, list) else [fat]
    return all(isinstance(flag, bool) for flag in flags)


def _draws_normally(sampler: Any) -> bool:
    if type(sampler) is ListSampler:
        return all(map(_draws_normally, sampler.samplers))
    return sampler is None or type(sampler) in (IIDNormalSampler, SobolQMCNormalSampler)


def _is_one_of(functions: tuple[Callable, ...], reduction: Any) -> bool:
    if type(reduction) is not partial or reduction.args or reduction.func not in functions:
        return False
    keywords = reduction.keywords
    return keywords.keys() <= {"dim", "tau"} and is_narrow(keywords.get("tau", 0.0))


def _checks(acqf: AcquisitionFunction) -> dict[str, Callable[[Any], bool]]:
    """For each other known attribute, a test that its value is what the closed forms assume."""
    means = (logmeanexp,) if is_log(acqf) else (torch.mean,)
    maxima = (fatmax, smooth_amax) if is_log(acqf) else (torch.amax,)
    return {
        "sampler": _draws_normally,
        "_sample_reduction": partial(_is_one_of, means),
        "_q_reduction": partial(_is_one_of, maxima),
        **dict.fromkeys(["fat", "_fat"], _is_tail),
        **dict.fromkeys(["tau_max", "tau_relu", "eta", "_eta"], is_narrow),
    }


def is_known_attribute(acqf: AcquisitionFunction, name: str) -> bool:
    """Whether an acquisition function with a closed form may have an attribute of this name."""
    return name in _ANY_VALUE or name in _checks(acqf) or name in OF_EVERY_MODULE


def check_attributes(acqf: AcquisitionFunction) -> None:
    """Raise `NoClosedForm` unless every attribute is known, and has a value that is understood."""
    checks = _checks(acqf)
    attributes = attributes_of(acqf)
    if not (attributes.get("constraints") or attributes.get("_constraints")):
        attributes.pop("_eta", None)
    for name in sorted(attributes.keys() - _ANY_VALUE, reverse=True):
        if name not in checks:
            raise NoClosedForm(f"the attribute `{name}` is not known")
        if not checks[name](attributes[name]):
            raise NoClosedForm(f"`{name.lstrip('_')}` is not as the closed form assumes")


# Reading the arguments that several of BoTorch's acquisition functions share.


def of_each_problem(name: str, tensor: Tensor, model: Model) -> Tensor:
    """Read a parameter that is one number, or one for each of the model's problems."""
    problems = problem_shape(model)
    if tensor.numel() not in (1, problems.numel()) or not tensor.isfinite().all():
        raise NoClosedForm(f"`{name}` is not a single finite number")
    return tensor.detach().double().reshape(problems if tensor.numel() > 1 else ())


def known_points(model: Model, *sets: Tensor | None) -> Tensor | None:
    """The `(R) x k x d` baseline and pending points, or None if there are none."""
    problems = problem_shape(model)
    given = [X.detach() for X in sets if X is not None and X.numel()]
    if any(X.dim() < 2 or X.shape[:-2] not in ((), problems) for X in given):
        raise NoClosedForm("the baseline or the pending points have batch dimensions")
    if not given:
        return None
    if problems:
        return torch.cat([X.expand(*problems, -1, -1) for X in given], -2)
    X = torch.cat(given)
    return X.cpu().unique(dim=0).to(X.device)


# BoTorch's analytic acquisition functions.


def _sign(acqf: Any) -> float:
    return 1.0 if acqf.maximize else -1.0


def _one_output(acqf: Any, probes: Probes) -> Outcomes:
    if acqf.posterior_transform is None and probes.model.num_outputs == 1:
        return Outcomes.plain(1, 1, probes.points.device)
    return read_outcomes(lambda Y, X: Y[..., 0], None, acqf.posterior_transform, probes)


def _of_improvement(formula: Formula, acqf: Any, model: Model, outcomes: Outcomes) -> ClosedForm:
    sign = _sign(acqf)

    def lifted(mean: Tensor, sigma: Tensor, best_f: Tensor) -> Partials:
        return outcomes.lift(of_excess(formula, best_f, sign))(mean, sigma)

    best_f = of_each_problem("best_f", acqf.best_f, model)
    return ClosedForm(acqf=GivenFormula(model, lifted, log=True, best_f=best_f))


def read_ei(acqf: Any, model: Model, probes: Probes) -> ClosedForm:
    """The closed form of EI or of its logarithm."""
    return _of_improvement(log_ei, acqf, model, _one_output(acqf, probes))


def read_pi(acqf: Any, model: Model, probes: Probes) -> ClosedForm:
    """The closed form of PI or of its logarithm."""
    return _of_improvement(log_pi, acqf, model, _one_output(acqf, probes))


def read_constrained_ei(acqf: Any, model: Model, probes: Probes) -> ClosedForm:
    """The closed form of constrained EI or of its logarithm."""

    def beyond(Y: Tensor, output: int, limit: float, side: float) -> Tensor:
        return side * (Y[..., output] - limit)

    constraints = [
        partial(beyond, output=output, limit=float(limit), side=side)
        for output, limits in acqf.constraints.items()
        for limit, side in zip(limits, (-1.0, 1.0), strict=True)
        if limit is not None
    ]
    index = acqf.objective_index
    outcomes = read_outcomes(lambda Y, X: Y[..., index], constraints, None, probes)
    return _of_improvement(log_ei, acqf, model, outcomes)


def _confidence_bound(acqf: Any, model: Model, probes: Probes, weight: Tensor) -> ClosedForm:
    sign = _sign(acqf)
    outcomes = _one_output(acqf, probes)

    def formula(mean: Tensor, sigma: Tensor, weight: Tensor) -> Partials:
        value = sign * mean + weight * sigma
        return value, torch.full_like(value, sign), weight.expand_as(value)

    def lifted(mean: Tensor, sigma: Tensor, weight: Tensor) -> Partials:
        return outcomes.lift(partial(formula, weight=weight))(mean, sigma)

    return ClosedForm(acqf=GivenFormula(model, lifted, log=False, weight=weight))


def read_ucb(acqf: Any, model: Model, probes: Probes) -> ClosedForm:
    """The closed form of the upper confidence bound, μ + √β σ."""
    return _confidence_bound(acqf, model, probes, of_each_problem("beta", acqf.beta.sqrt(), model))


def read_mean(acqf: Any, model: Model, probes: Probes) -> ClosedForm:
    """The closed form of the posterior mean."""
    return _confidence_bound(acqf, model, probes, torch.zeros((), device="cpu"))


# q-EI and noisy q-EI, in their log and plain forms.

_NUM_DRAWS = 64
# BoTorch's value for a draw with no feasible point is so many σ below the lowest mean, or 0.
_INFEASIBLE_SIGMAS = 6


def read_qei(acqf: Any, model: Model, probes: Probes) -> ClosedForm:
    """The gain in q-EI. A sample must beat `best_f` and its own best feasible value."""
    outcomes = _read_outcomes(acqf, probes)
    gain = partial(_gain, outcomes=outcomes, floor=of_each_problem("best_f", acqf.best_f, model))
    greedy = GivenGain(model, known_points(model, acqf.X_pending), gain)
    return ClosedForm(acqf=greedy, outcomes=outcomes, num_draws=_NUM_DRAWS)


def read_qnei(acqf: Any, model: Model, probes: Probes) -> ClosedForm:
    """The gain in noisy q-EI, whose baseline is sampled and takes the place of `best_f`."""
    outcomes = _read_outcomes(acqf, probes)
    if not acqf.X_baseline.numel():
        raise NoClosedForm("`X_baseline` is empty")
    floor = -math.inf
    if outcome_constraints(acqf):
        floor = _infeasible_value(acqf, outcomes, probes)
    known = known_points(model, acqf.X_baseline, acqf.X_pending)
    return ClosedForm(
        acqf=GivenGain(model, known, partial(_gain, outcomes=outcomes, floor=floor)),
        outcomes=outcomes,
        is_incremental=is_incremental(acqf),
        num_draws=_NUM_DRAWS,
    )


def _read_outcomes(acqf: Any, probes: Probes) -> Outcomes:
    outcomes = read_outcomes(
        acqf.objective, outcome_constraints(acqf), acqf.posterior_transform, probes
    )
    if outcomes.num_objectives != 1:
        raise NoClosedForm("the objective does not give one value for each point")
    return outcomes


def _infeasible_value(acqf: Any, outcomes: Outcomes, probes: Probes) -> float:
    best_values = best_at_baseline(acqf)
    if best_values is not None:
        return float(best_values.min())
    mean, sigma = probes.moments
    margin = _INFEASIBLE_SIGMAS * sigma
    ends = [outcomes.evaluate((mean + side * margin).double())[0] for side in (-1, 1)]
    return min(0.0, *(float(end.min()) for end in ends))


def _gain(draws: Draws, outcomes: Outcomes, floor: Tensor | float) -> ConditionalGain:
    objective, is_feasible = outcomes.evaluate(draws.values)
    best = best_so_far(objective.masked_fill(~is_feasible, -math.inf), -math.inf)
    floor = torch.as_tensor(floor, dtype=best.dtype).to(best.device)

    def build(to_beat: Tensor) -> Formula:
        return outcomes.lift(of_excess(log_ei, to_beat, 1.0))

    return ConditionalGain.of(draws, build, to_beat=torch.maximum(best, floor[..., None, None]))


# q-EHVI and noisy q-EHVI, in their log and plain forms.


def read_qehvi(acqf: Any, model: Model, probes: Probes) -> ClosedForm:
    """The gain in q-EHVI. All samples start from the acquisition function's own boxes."""
    outcomes = _read_objectives(acqf, model, probes)
    corners = acqf.cell_lower_bounds, acqf.cell_upper_bounds
    if corners[0].dim() != 2:
        raise NoClosedForm("the partitioning has batch dimensions")
    greedy = GivenGain(model, known_points(model, acqf.X_pending), FrontGain(outcomes, *corners))
    return ClosedForm(acqf=greedy, outcomes=outcomes, num_draws=FRONT_DRAWS)


def read_qnehvi(acqf: Any, model: Model, probes: Probes) -> ClosedForm:
    """The gain in noisy q-EHVI: the baseline cuts one box above the reference point."""
    outcomes = _read_objectives(acqf, model, probes)
    if not (acqf.incremental_nehvi and caches_every_pending_point(acqf)):
        raise NoClosedForm(
            "`cache_pending`, `max_iep` or `incremental_nehvi` is not at its default"
        )
    gain = FrontGain(outcomes, acqf.ref_point.unsqueeze(0))
    greedy = GivenGain(model, known_points(model, acqf.X_baseline, acqf.X_pending), gain)
    return ClosedForm(acqf=greedy, outcomes=outcomes, is_incremental=True, num_draws=FRONT_DRAWS)


def _read_objectives(acqf: Any, model: Model, probes: Probes) -> Outcomes:
    outcomes = read_outcomes(acqf.objective, outcome_constraints(acqf), None, probes)
    if outcomes.num_objectives != len(acqf.ref_point):
        raise NoClosedForm("the objective does not give one value for each entry of `ref_point`")
    return outcomes


# This package's batch acquisition functions, when they have an objective or constraints.


def read_own(acqf: Any, model: Model, probes: Probes) -> ClosedForm:
    """One of this package's q-forms, with its objective and constraints probed over the space."""
    if acqf.constraints and not is_narrow(attributes_of(acqf).get("eta", 0.0)):
        raise NoClosedForm("`eta` is not as the closed form assumes")
    outcomes = read_outcomes(acqf.objective, acqf.constraints, acqf.posterior_transform, probes)
    if outcomes.num_objectives != len(acqf.output_signs):
        raise NoClosedForm(f"the objective does not give {len(acqf.output_signs)} values a point")
    greedy = copy.deepcopy(acqf, {id(model): model})
    greedy.adopt(outcomes)
    return ClosedForm.of(greedy, outcomes)


# (the acquisition function, the model to use in place of its own, trial outcomes of that model)
ReadClosedForm = Callable[[Any, Model, Probes], ClosedForm]


def closed_form_by(read: ReadClosedForm, acqf: AcquisitionFunction, probes: Probes) -> ClosedForm:
    """Read a closed form, once every attribute of one of BoTorch's classes is understood."""
    if read is not read_own:
        check_attributes(acqf)
    return read(acqf, probes.model, probes)
