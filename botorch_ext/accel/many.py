"""`optimize_acqf_many`: one search for the independent problems of a batched model."""

from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import IdentityMCObjective
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import is_log, model_of
from botorch_ext._versions import MultiOutputAcquisitionFunction
from botorch_ext.accel.closed_forms import check_attributes
from botorch_ext.accel.fallback import FallBack
from botorch_ext.accel.frozen_copy import FrozenCopy
from botorch_ext.accel.internals import keeps_output_axis, outcome_constraints, with_buffers
from botorch_ext.accel.registry import support_for
from botorch_ext.acquisition.contracts import Criterion
from botorch_ext.acquisition.outcomes import NoClosedForm, Probes
from botorch_ext.acquisition.parameters import point_set
from botorch_ext.acquisition.vector import PIEI
from botorch_ext.models.frozen.fused_gp import FrozenGP
from botorch_ext.models.gaussian.predictions import problem_shape
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.outcomes.dominance import hypervolume
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import Generators, Seed, generator
from botorch_ext.optim.greedy import GreedySearch
from botorch_ext.optim.higa import optimize_acqf_higa
from botorch_ext.optim.search.greedy_batch import pending_points

# At so many points of each problem an acquisition function is tried before it is searched.
TRIAL_POINTS = 2


def optimize_acqf_many(
    acq_function: AcquisitionFunction,
    bounds: Tensor | Box,
    q: int = 1,
    num_restarts: int = 20,
    raw_samples: int = 1024,
    *,
    seed: Seed = None,
) -> tuple[Tensor, Tensor]:
    """Maximise an acquisition function on R independent problems at once.

    Its model has batch shape R, as `fit_gp` gives for `R x n x d` data, and it maps
    `b x R x q x d` points to `b x R` values. Each problem gets its own starts and its own batch,
    and stops when it has converged. The model is frozen for the search, if it can be.

    A batch is built point by point, as by `optimize_acqf(sequential=True)`. So wrap a single-point
    acquisition function in `NichingAcquisition` for q separate maxima. A vector of criteria, such
    as `PIEI`, gets q points along its front, as from `optimize_acqf_higa`.

    Args:
        acq_function: One of this package's, one of BoTorch's, or your own. Its pending points may
            be `R x k x d`.
        bounds: `2 x d`, or `R x 2 x d`, or a `Box` with discrete columns.
        q: How many points for each problem.
        num_restarts: Local searches for each point.
        raw_samples: Quasi-random points from which their starts are chosen.
        seed: Makes the result repeatable. By default it follows `torch.manual_seed`.

    Returns:
        The `R x q x d` points, and the R acquisition values of the batches. For a vector of
        criteria, the value is the hypervolume of a batch's criteria above 0.

    Example:
        >>> import torch
        >>> from botorch_ext.acquisition import LogMGFI
        >>> from botorch_ext.models import fit_gp
        >>> from botorch_ext.optim import optimize_acqf_many
        >>> X = torch.rand(8, 10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
        >>> acqf = LogMGFI(fit_gp(X, Y, bounds), Y.amax((-2, -1)), t=1.0, scale="std")
        >>> points, values = optimize_acqf_many(acqf, bounds, 1, 8, 256)
        >>> points.shape, values.shape
        (torch.Size([8, 1, 2]), torch.Size([8]))

    Source:
        This package's.
    """
    problems = problem_shape(model_of(acq_function))
    if len(problems) != 1:
        raise ValueError(
            "`optimize_acqf_many` needs a model of batch shape R, such as `fit_gp` gives for "
            f"`R x n x d` data; got batch shape {tuple(problems)}. For one problem use "
            "`optimize_acqf`."
        )
    box = Box.of_problems(bounds, problems[0])
    if box.is_constrained:
        raise ValueError("`optimize_acqf_many` takes no constraints on the inputs.")
    q = check.batch_size(q)
    check.count("num_restarts", num_restarts)
    check.count("raw_samples", raw_samples, low=num_restarts)
    rng = Generators(generator(seed).spawn(problems[0]))

    with no_grad_allowing_autograd():
        samples = box.sample(raw_samples, rng)
        search = GreedySearch(box, samples, num_restarts, box.points(), rng)
        with search.seeding(acq_function):
            acqf = _with_shapes_of_its_class(acq_function, problems[0])
            acqf = _on_frozen_model(acqf, samples[:TRIAL_POINTS])
            searched = ready_for_search(acqf, samples[:TRIAL_POINTS], q)
        if isinstance(acqf, MultiOutputAcquisitionFunction):
            X, _ = optimize_acqf_higa(acqf, box, q, raw_samples=raw_samples, seed=rng)
            values = _hypervolume_of(acqf, X)
        else:
            X = search.batch(searched, q)
            with search.seeding(acqf):
                values = acqf(X.transpose(0, 1).unsqueeze(0)).view(-1)
    return X.transpose(0, 1).contiguous(), values


def _with_shapes_of_its_class(acqf: AcquisitionFunction, count: int) -> AcquisitionFunction:
    """A copy of one of BoTorch's acquisition functions, with R values in the shape that it needs.

    That is `R`, or `R x 1` for the analytic classes of newer versions. Users may give either.
    """
    if isinstance(acqf, Criterion) or support_for(acqf) is None:
        return acqf
    shape = (count, 1) if keeps_output_axis(acqf) else (count,)
    reshaped = {
        name: tensor.reshape(shape)
        for name, tensor in acqf.named_buffers(recurse=False)
        if name in ("best_f", "beta") and tensor.numel() == count and tensor.shape != shape
    }
    return with_buffers(acqf, reshaped) if reshaped else acqf


def _on_frozen_model(acqf: AcquisitionFunction, trial_points: Tensor) -> AcquisitionFunction:
    """A copy of the acquisition function on its frozen model; or itself, if that cannot be had."""
    try:
        frozen_copy = FrozenCopy(acqf)
        if frozen_copy.unknown_parts:
            frozen_copy.try_out(trial_points.unsqueeze(-2))
    except FallBack:
        return acqf
    return frozen_copy.acqf


def ready_for_search(acqf: AcquisitionFunction, X: Tensor, q: int = 1) -> AcquisitionFunction:
    """An acquisition function of R problems, checked at `N x R x d` points; or its closed form."""
    if isinstance(acqf, MultiOutputAcquisitionFunction):
        return acqf
    acqf = _with_shapes_of_its_class(acqf, X.shape[1])
    _check_shapes(acqf, X)
    try:
        return _closed_form(acqf, X, q)
    except NoClosedForm:
        return acqf


def _check_shapes(acqf: AcquisitionFunction, X: Tensor) -> None:
    """Raise unless `N x R x d` points get `N x R` values."""
    count = X.shape[1]
    if (pending := pending_points(acqf)) is not None:
        point_set(pending, (count,))
    shapes = {
        name: tuple(tensor.shape)
        for name, tensor in acqf.named_buffers()
        if "model." not in name and "sampler" not in name and tensor.numel() > 1
    }
    advice = (
        f"Give each parameter one value, or {count} along its last batch dimension, such as "
        f"`best_f=Y.amax((-2, -1))`. This {type(acqf).__name__} has {shapes or 'none that vary'}."
    )
    try:
        shape = tuple(acqf(X[:1].unsqueeze(-2)).shape)
    except (RuntimeError, AssertionError) as error:
        raise ValueError(
            f"The acquisition function fails on 1 x {count} x 1 x d points: {error}\n{advice}"
        ) from error
    if shape != (1, count):
        raise ValueError(
            f"The acquisition function must map 1 x {count} x 1 x d points to 1 x {count} values, "
            f"and gives {shape}. {advice}"
        )


def _closed_form(acqf: AcquisitionFunction, X: Tensor, q: int) -> AcquisitionFunction:
    """The closed form of one of BoTorch's classes, if it acts on the model's output as it is."""
    support = support_for(acqf)
    if isinstance(acqf, Criterion) or support is None or support.closed_form is None:
        raise NoClosedForm("there is none to read")
    model = acqf.model
    objective = getattr(acqf, "objective", IdentityMCObjective())
    is_plain = type(objective) is IdentityMCObjective and not outcome_constraints(acqf)
    if not is_plain or getattr(acqf, "posterior_transform", None) is not None:
        raise NoClosedForm("an objective or a constraint may be affine in some problems only")
    if type(model) is not FrozenGP or (q > 1 and not hasattr(acqf, "sampler")):
        raise NoClosedForm("the model is not frozen, or a batch needs pending points")
    check_attributes(acqf)
    return support.closed_form(acqf, model, Probes(model.select_problems(0), X[:, 0])).acqf


def _hypervolume_of(vector: AcquisitionFunction, X: Tensor) -> Tensor:
    values = vector(X.unsqueeze(-2)).transpose(0, 1)
    if isinstance(vector, PIEI) and is_log(vector):
        values = values.exp()
    return hypervolume(values.clamp_min(0))
