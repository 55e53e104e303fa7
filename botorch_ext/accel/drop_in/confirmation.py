"""Confirming a fast route against the user's own acquisition function, on the user's own model.

A closed form is read only from attributes that are understood. These checks catch what that rule
cannot foresee.
"""

import math

import torch
from botorch.acquisition.acquisition import AcquisitionFunction, MCSamplerMixin
from torch import Tensor

from botorch_ext._botorch import is_log
from botorch_ext.accel.closed_forms import ClosedForm, GivenFormula
from botorch_ext.accel.drop_in.routes import Route
from botorch_ext.accel.fallback import FallBack
from botorch_ext.accel.frozen_copy import FrozenCopy
from botorch_ext.accel.internals import outcome_constraints
from botorch_ext.acquisition.gains import ConditionalGain, GivenGain
from botorch_ext.acquisition.outcomes import NoClosedForm, Outcomes, Probes
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.improvement.single_point import log_mean_exp
from botorch_ext.numerics.sampling import generator
from botorch_ext.optim.search.scoring import gradient_of_sum

# So many of the points found are compared, and so many others.
_POINTS = 4
# Two values of one formula agree within this share of the largest, by their dtype.
_ROUNDING = {torch.float64: 2e-3, torch.float32: 0.1}
# Two gradients agree within this share of their length.
_GRADIENT_ROUNDING = 0.02
# A gain and an average over samples agree within so many standard errors, and this share of the
# largest value for the latter's smoothing.
_STANDARD_ERRORS = 4
_SMOOTHING = 0.1
# The error is estimated from about so many samples, if at least the second number of them gain.
_SAMPLES = 256
_LEAST_GAINING = 8
# A formula whose σ is this share of the true one gives the gain of the sample at its mean.
_NO_SPREAD = 1e-6
# The log-gain of such a sample is above this if it gains anything, and far below if it does not.
_LOG_OF_NO_GAIN = -1e3
# Under outcome constraints, so many of the acquisition function's samples must be expected to gain
# at a point.
_LEAST_FEASIBLE_GAINS = 5
# Fewer samples than this count as this many. They make BoTorch's choice noisier, and no safer.
_USUAL_SAMPLES = 128
# That expectation is estimated from so many times as many samples as the acquisition function has.
_MORE_SAMPLES_FOR_CHANCE = 4


def confirm_copy(frozen_copy: FrozenCopy, X: Tensor) -> Tensor:
    """The acquisition values on the user's own models. Raises `FallBack` if the copy's differ.

    For a class that is not in the registry, the gradients must agree too.
    """
    # The copy comes first, so that a sampler which is made at the first call is the same in both.
    if frozen_copy.unknown_parts:
        values, gradient = gradient_of_sum(frozen_copy.acqf, X)
        theirs, their_gradient = gradient_of_sum(frozen_copy.on_users_models(), X)
        if not _gradients_agree(gradient, their_gradient):
            raise FallBack("the acquisition function has other gradients on the frozen model")
    else:
        with no_grad_allowing_autograd():
            values = frozen_copy.acqf(X)
            theirs = frozen_copy.on_users_models()(X)
    if not _agree(values, theirs, is_log(frozen_copy.acqf)):
        raise FallBack("the frozen model gives other values, as where variances are at their floor")
    return theirs


def users_values(frozen_copy: FrozenCopy, X: Tensor) -> Tensor:
    """The acquisition values on the user's own models, which a copy that is not frozen has too."""
    return confirm_copy(frozen_copy, X) if frozen_copy.is_frozen else frozen_copy.acqf(X)


def confirm_closed_form(route: Route, found: Tensor, count: int = 1) -> Tensor:
    """Check the closed form at `k x d` points, and return the values of the first `count`.

    Raises `NoClosedForm` if the formula differs there, and `FallBack` if the frozen model does.
    """
    closed_form = route.closed_form
    assert closed_form and route.frozen_copy and route.trial_points is not None
    compared = found[: max(count, _POINTS)]
    X = torch.cat([compared, route.trial_points[:_POINTS].to(found)]).unsqueeze(1)
    if closed_form.outcomes is not None:
        closed_form.outcomes.check(Probes(closed_form.acqf.model, found))
    values = users_values(route.frozen_copy, X)
    if not _closed_form_agrees(closed_form, route.frozen_copy.acqf, X, values):
        raise NoClosedForm("the acquisition function's values are not those of its formula")
    return values[:count]


def check_gain_is_feasible(
    closed_form: ClosedForm, acqf: AcquisitionFunction, batch: Tensor
) -> None:
    """Raise `NoClosedForm` unless BoTorch's samples would show a feasible gain at `q x d` points.

    Where they do not, the value of a constrained Monte Carlo acquisition function is that of its
    smoothing, whose fat tails put feasibility first. The exact gain has Gaussian tails, and there
    prefers a point that is almost surely infeasible to one that almost surely does not improve.
    """
    if not (isinstance(closed_form.acqf, GivenGain) and outcome_constraints(acqf)):
        return
    assert isinstance(acqf, MCSamplerMixin)
    num_samples = max(acqf.sample_shape.numel(), _USUAL_SAMPLES)
    next_gain = closed_form.successive(len(batch), generator(0), batch)
    previous = None
    for point in batch.split(1):
        gain = next_gain(previous)
        assert isinstance(gain, ConditionalGain)
        mean, sigma = (moment[0].double() for moment in gain.draws.predict(point.unsqueeze(0)))
        log_gains = _sampled_gains(gain, mean, sigma, _MORE_SAMPLES_FOR_CHANCE * num_samples)
        chance = (log_gains > _LOG_OF_NO_GAIN).double().mean()
        if chance * num_samples < _LEAST_FEASIBLE_GAINS:
            raise NoClosedForm("a feasible improvement is too unlikely for the samples")
        previous = point


def _closed_form_agrees(
    closed_form: ClosedForm, acqf: AcquisitionFunction, X: Tensor, values: Tensor
) -> bool:
    """Whether the closed form has the `values` that the acquisition function gave at X."""
    formula = closed_form.acqf
    if isinstance(formula, GivenFormula):
        ours = formula(X)
        if is_log(formula) and not is_log(acqf):
            # BoTorch's plain forms are rounding error far into the tail.
            return ours.max() < math.log(torch.finfo(X.dtype).eps) or _agree(ours.exp(), values)
        return _agree(ours, values, is_log(acqf))
    if not isinstance(formula, GivenGain):
        # One of this package's own acquisition functions is its own closed form.
        return True
    assert isinstance(acqf, MCSamplerMixin) and closed_form.outcomes is not None
    gain = closed_form.successive(1, generator(0), X[:, 0])(None)
    assert isinstance(gain, ConditionalGain)
    logs = values if is_log(acqf) else values.clamp_min(0).log()
    return _gain_agrees(gain, closed_form.outcomes, X, logs.double(), acqf.sample_shape.numel())


def _agree(first: Tensor, second: Tensor, are_logs: bool = False) -> bool:
    """Whether two sets of values are the same wherever that matters to a search."""
    if first.shape != second.shape:
        return False
    tolerance = _ROUNDING.get(second.dtype, _ROUNDING[torch.float32])
    first = first.double()
    second = second.double()
    is_close = (first == second) | ((first - second).abs() <= tolerance * second.abs())
    if are_logs:
        largest = torch.maximum(first.max(), second.max())
        first = (first - largest).exp()
        second = (second - largest).exp()
    return bool((is_close | ((first - second).abs() <= tolerance * second.abs().max())).all())


def _gradients_agree(first: Tensor, second: Tensor) -> bool:
    """Whether two sets of gradients agree. One at a maximum is judged by the others' length."""
    first, second = (each.nan_to_num().flatten(-2).double() for each in (first, second))
    lengths = second.norm(dim=-1)
    tolerance = _GRADIENT_ROUNDING * (lengths + lengths.quantile(0.5, interpolation="higher"))
    return bool(((first - second).norm(dim=-1) <= tolerance).all())


def _gain_agrees(
    gain: ConditionalGain, outcomes: Outcomes, X: Tensor, logs: Tensor, num_samples: int
) -> bool:
    """Whether the gain is the exponential of `logs`, up to a constant and the error of sampling."""
    mean, sigma = (moment.double() for moment in gain.draws.predict(X))
    of_draws = gain.formula_of_each_draw(mean, sigma)[0].flatten(1)
    our_logs = log_mean_exp(of_draws, 1)
    best = int(our_logs.argmax())
    log_unit = torch.maximum(our_logs[best], logs.max())
    ours = (our_logs - log_unit).exp()
    theirs = (logs - log_unit).exp()

    samples = _sampled_gains(gain, mean[best], sigma[best], _SAMPLES)
    if (samples > our_logs[best]).sum() >= _LEAST_GAINING:
        their_variance = (samples - log_unit).exp().var() / num_samples
        our_variance = (of_draws[best] - log_unit).exp().var(correction=0) / of_draws.shape[1]
        error = (their_variance + our_variance).sqrt()
    else:
        # So far into the tail their value is smoothing, and perhaps a few samples that gain a σ.
        weights = outcomes.weights[: outcomes.num_objectives].to(sigma)
        log_volume = 0.5 * (sigma.square() @ weights.square().T).log().sum(-1).max()
        error = ours[best] + _STANDARD_ERRORS * (log_volume - log_unit).exp() / num_samples

    # The constant is what pending points gain, which only some acquisition functions count.
    residuals = theirs - ours
    return bool(residuals.max() - residuals.min() <= _STANDARD_ERRORS * error + _SMOOTHING)


def _sampled_gains(gain: ConditionalGain, mean: Tensor, sigma: Tensor, about: int) -> Tensor:
    """The log-gains of about so many samples of one point, given its `... x S x m` means and σ."""
    count = max(about // mean[..., 0].numel(), 1)
    normal = torch.from_numpy(generator(0).standard_normal((count, *mean.shape))).to(mean)
    no_spread = (_NO_SPREAD * sigma).expand(count, *sigma.shape)
    return gain.formula_of_each_draw(mean + sigma * normal, no_spread)[0]
