"""Confirming a fast route against the user's own criterion, on the user's own model.

The readers take only states that they recognise. This catches what those rules cannot foresee.
"""

import math

import torch
from botorch.acquisition.acquisition import AcquisitionFunction, MCSamplerMixin
from torch import Tensor

from botorch_ext._botorch import is_log
from botorch_ext.accel.drop_in.routes import Route
from botorch_ext.accel.internals import outcome_constraints
from botorch_ext.accel.readers.reading import GivenFormula, Reading
from botorch_ext.accel.twins.twin import Twin
from botorch_ext.acquisition.gains import ConditionalGain, GivenGain
from botorch_ext.acquisition.outcomes import Obstacle, Outcomes, Probes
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
# Under outcome constraints, so many of the criterion's samples must be expected to gain at a point.
_LEAST_FEASIBLE_GAINS = 5
# Fewer samples than this count as this many. They make BoTorch's choice noisier, and no safer.
_USUAL_SAMPLES = 128
# That expectation is estimated from so many times as many samples as the criterion has.
_MORE_SAMPLES_FOR_CHANCE = 4


def confirm_twin(twin: Twin, X: Tensor) -> Tensor:
    """The criterion's values on the user's models, or an `Obstacle` if the twin's differ.

    For an unknown class the gradients must agree too.
    """
    # The twin comes first, so that a sampler which is made at the first call is the same in both.
    if twin.unknown_parts:
        values, gradient = gradient_of_sum(twin.criterion, X)
        theirs, their_gradient = gradient_of_sum(twin.on_users_models(), X)
        if not _gradients_agree(gradient, their_gradient):
            raise Obstacle("the criterion has other gradients on the frozen model")
    else:
        with no_grad_allowing_autograd():
            values = twin.criterion(X)
            theirs = twin.on_users_models()(X)
    if not _agree(values, theirs, is_log(twin.criterion)):
        raise Obstacle("the frozen model gives other values, as where variances are at their floor")
    return theirs


def values_by_user(route: Route, X: Tensor) -> Tensor | None:
    """The criterion's values on the user's model. None, and no fast route, if the twin's differ."""
    assert route.twin is not None
    if not route.is_frozen:
        return route.twin.criterion(X)
    try:
        return confirm_twin(route.twin, X)
    except Obstacle as obstacle:
        route.leave_to_botorch(obstacle)
        return None


def confirm_closed_form(route: Route, found: Tensor) -> Tensor | None:
    """The criterion's value at the first of `k x d` points, unless the closed form fails there."""
    assert route.reading is not None and route.twin is not None and route.probes is not None
    reading = route.reading
    X = torch.cat([found[:_POINTS], route.probes[:_POINTS].to(found)]).unsqueeze(1)
    try:
        if reading.outcomes is not None:
            reading.outcomes.check(Probes(reading.criterion.model, found))
        values = values_by_user(route, X)
        if values is None:
            return None
        if not _reading_agrees(reading, route.twin.criterion, X, values):
            raise Obstacle("the criterion's values are not those of its formula")
    except Obstacle as obstacle:
        route.rule_out_closed_form(obstacle)
        return None
    return values[0]


def samples_reach_feasible_gain(route: Route, batch: Tensor) -> bool:
    """Whether BoTorch's samples would show a feasible improvement at each of `q x d` points.

    Where they do not, the value of a constrained Monte Carlo acquisition function is that of its
    smoothing, whose fat tails put feasibility first. The exact gain has Gaussian tails, and there
    prefers a point that is almost surely infeasible to one that almost surely does not improve.
    """
    assert route.reading is not None and route.twin is not None
    reading = route.reading
    acqf = route.twin.criterion
    if not (isinstance(reading.criterion, GivenGain) and outcome_constraints(acqf)):
        return True
    assert isinstance(acqf, MCSamplerMixin)
    num_samples = max(acqf.sample_shape.numel(), _USUAL_SAMPLES)
    next_gain = reading.successive(len(batch), generator(0), batch)
    previous = None
    for point in batch.split(1):
        gain = next_gain(previous)
        assert isinstance(gain, ConditionalGain)
        mean, sigma = (moment[0].double() for moment in gain.draws.predict(point.unsqueeze(0)))
        log_gains = _sampled_gains(gain, mean, sigma, _MORE_SAMPLES_FOR_CHANCE * num_samples)
        chance = (log_gains > _LOG_OF_NO_GAIN).double().mean()
        if chance * num_samples < _LEAST_FEASIBLE_GAINS:
            return False
        previous = point
    return True


def _reading_agrees(reading: Reading, twin: AcquisitionFunction, X: Tensor, values: Tensor) -> bool:
    criterion = reading.criterion
    if isinstance(criterion, GivenFormula):
        ours = criterion(X)
        if is_log(criterion) and not is_log(twin):
            # BoTorch's plain forms are rounding error far into the tail.
            return ours.max() < math.log(torch.finfo(X.dtype).eps) or _agree(ours.exp(), values)
        return _agree(ours, values, is_log(twin))
    if not isinstance(criterion, GivenGain):
        # One of this package's own criteria is its own closed form.
        return True
    assert isinstance(twin, MCSamplerMixin)
    gain = reading.successive(1, generator(0), X[:, 0])(None)
    assert isinstance(gain, ConditionalGain)
    logs = values if is_log(twin) else values.clamp_min(0).log()
    assert reading.outcomes is not None
    return _gain_agrees(gain, reading.outcomes, X, logs.double(), twin.sample_shape.numel())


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
    """Whether each batch's is the same. That at a maximum is held against the others' length."""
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

    # The constant is what pending points gain, which only some criteria count.
    residuals = theirs - ours
    return bool(residuals.max() - residuals.min() <= _STANDARD_ERRORS * error + _SMOOTHING)


def _sampled_gains(gain: ConditionalGain, mean: Tensor, sigma: Tensor, about: int) -> Tensor:
    """The log-gains of about so many samples of one point, given its `... x S x m` means and σ."""
    count = max(about // mean[..., 0].numel(), 1)
    normal = torch.from_numpy(generator(0).standard_normal((count, *mean.shape))).to(mean)
    no_spread = (_NO_SPREAD * sigma).expand(count, *sigma.shape)
    return gain.formula_of_each_draw(mean + sigma * normal, no_spread)[0]
