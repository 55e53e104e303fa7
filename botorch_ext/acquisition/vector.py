"""Several criteria of one point as a vector, and the hypervolume that a batch of them spans."""

from collections.abc import Sequence

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import is_log, model_of, training_inputs
from botorch_ext._versions import MultiOutputAcquisitionFunction
from botorch_ext.acquisition.analytic import LogGeneralizedExpectedImprovement
from botorch_ext.acquisition.batch.base import score_batches
from botorch_ext.acquisition.parameters import as_batch
from botorch_ext.models.gaussian.predictions import inputs_of_each_problem, problem_shape
from botorch_ext.numerics.outcomes.dominance import hypervolume

Criteria = AcquisitionFunction | Sequence[AcquisitionFunction]

# The temporaries of one slice of a hypervolume, to size the chunks.
_NUMBERS_PER_SLICE = 16


def _single_points(acqf: AcquisitionFunction, X: Tensor) -> Tensor:
    X = as_batch(X)
    if X.shape[-2] != 1:
        raise UnsupportedError(
            f"{type(acqf).__name__} scores one point at a time; got q={X.shape[-2]}. Use "
            "`qCriteriaHypervolume` or `optimize_acqf_higa`."
        )
    return X


class StackedCriteria(MultiOutputAcquisitionFunction):
    """Single-point criteria side by side: `batch x 1 x d` points give `batch x k` values.

    Args:
        criteria: Any k acquisition functions, such as BoTorch's `PosteriorMean` and
            `PosteriorStandardDeviation`. Larger is better in each.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch.acquisition import PosteriorMean, PosteriorStandardDeviation
        >>> from botorch_ext.acquisition import StackedCriteria
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> model = SingleTaskGP(X, Y)
        >>> acqf = StackedCriteria([PosteriorMean(model), PosteriorStandardDeviation(model)])
        >>> acqf(X.unsqueeze(1)).shape
        torch.Size([10, 2])

    Source:
        Criteria are traded off against each other in Bischl et al. (2014), "MOI-MBO: Multiobjective
        Infill for Parallel Model-Based Optimization".
    """

    def __init__(self, criteria: Sequence[AcquisitionFunction]) -> None:
        if not criteria or not all(isinstance(c, AcquisitionFunction) for c in criteria):
            raise ValueError(f"`criteria` must hold acquisition functions; got {criteria!r}.")
        super().__init__(model_of(criteria[0]))
        self.criteria = torch.nn.ModuleList(criteria)

    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x 1 x d` points."""
        X = _single_points(self, X)
        return torch.stack([acqf(X) for acqf in self.criteria], -1)


class PIEI(MultiOutputAcquisitionFunction):
    """The probability of improvement and the expected improvement: risk and gain.

    With Y ~ N(μ, σ²) the prediction, u = (μ − best_f) / σ and I = max(Y − best_f, 0):

        (P(I > 0), E[I]) = (Φ(u), σ (uΦ(u) + φ(u)))

    It maps `batch x 1 x d` points to `batch x 2` values. `optimize_acqf_higa` spreads a batch over
    their Pareto front.

    Args:
        model: A fitted BoTorch model with one output, or with several and a `posterior_transform`.
        best_f: The value to beat, in the outcome's own units and sign.
        maximize: False to look for low outcomes. The criterion itself is always maximised.
        posterior_transform: Reduces several outputs to one.
        log: Give the logarithms. They have the same Pareto set and do not underflow.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import PIEI
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> PIEI(SingleTaskGP(X, Y), Y.max())(X.unsqueeze(1)).shape
        torch.Size([10, 2])

    Source:
        Wang (2018), "Stochastic and deterministic algorithms for continuous black-box
        optimization", section 4.2.
    """

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor,
        *,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
        log: bool = False,
    ) -> None:
        super().__init__(model)
        self._log = log
        best_f = check.parameter("best_f", best_f)
        orders = torch.tensor([0, 1])
        # The two orders take an axis of the batch: the last, unless that is the problems'.
        if problem_shape(model):
            orders = orders.view(2, 1, *[1] * len(problem_shape(model)))
        else:
            best_f = best_f.unsqueeze(-1)
        self.moments = LogGeneralizedExpectedImprovement(
            model,
            best_f,
            orders,
            maximize=maximize,
            posterior_transform=posterior_transform,
        )

    def log_values(self, X: Tensor) -> Tensor:
        """log PI and log EI, from one prediction."""
        X = _single_points(self, X)
        problems = problem_shape(self.model)
        if not problems:
            return self.moments(X.unsqueeze(-3))
        batch = torch.broadcast_shapes(X.shape[:-2], problems)
        points = X.expand(*batch, 1, -1).reshape(1, -1, *batch[-len(problems) :], 1, X.shape[-1])
        return self.moments(points).movedim(0, -1).reshape(*batch, 2)

    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x 1 x d` points."""
        return self.log_values(X) if self._log else self.log_values(X).exp()


def as_vector(criteria: Criteria) -> AcquisitionFunction:
    """A vector criterion from itself, from a list of scalar ones, or from a single one."""
    if isinstance(criteria, MultiOutputAcquisitionFunction):
        return criteria
    if isinstance(criteria, AcquisitionFunction):
        criteria = [criteria]
    return StackedCriteria(criteria)


class qCriteriaHypervolume(AcquisitionFunction):
    """The hypervolume of several criteria at q points, so `optimize_acqf` finds their front.

        volume of ⋃_i [ref_point, criteria(x_i)]

    It maps `batch x q x d` points to `batch` values. It is flat where the criteria underflow or a
    point is dominated; `optimize_acqf_higa` is not.

    Args:
        criteria: A vector criterion such as `PIEI`, or a list of single-point criteria.
        ref_point: The corner that the volume is measured from. By default 0 for `PIEI`, and
            otherwise each criterion's worst value at the training inputs.
        X_pending: `k x d` points that are being evaluated. They count as part of every batch.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.acquisition import PIEI, qCriteriaHypervolume
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> acqf = qCriteriaHypervolume(PIEI(SingleTaskGP(X, Y), Y.max()))
        >>> acqf(torch.rand(5, 3, 2, dtype=torch.float64)).shape
        torch.Size([5])

    Source:
        Wang (2018), "Stochastic and deterministic algorithms for continuous black-box
        optimization", section 4.2.
    """

    ref_point: Tensor
    # BoTorch's projecting wrapper reads this.
    posterior_transform = None

    def __init__(
        self,
        criteria: Criteria,
        ref_point: Sequence[float] | Tensor | None = None,
        *,
        X_pending: Tensor | None = None,
    ) -> None:
        vector = as_vector(criteria)
        super().__init__(vector.model)
        self.criteria = vector
        inputs = training_inputs(vector.model)
        self._num_criteria = _num_criteria(vector)
        if ref_point is None:
            corner = _default_ref_point(vector, inputs)
        else:
            corner = check.point("ref_point", ref_point, self._num_criteria)
        if inputs is not None:
            corner = corner.to(inputs.device)
        self.register_buffer("ref_point", corner)
        self.set_X_pending(X_pending)

    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x q x d` points."""

        def numbers_per_batch(q: int) -> int:
            slices = q ** max((self._num_criteria or 2) - 1, 1)
            return _NUMBERS_PER_SLICE * slices

        return score_batches(self, X, self._score, numbers_per_batch, batched=False)

    def _score(self, X: Tensor) -> Tensor:
        problems = problem_shape(self.model)
        # The q points join the leading axis, so that any problem axis stays the last of the batch.
        by_point = X.expand(*torch.broadcast_shapes(X.shape[:-2], problems), -1, -1).movedim(-2, 0)
        last = by_point.shape[-1 - len(problems) : -1]
        values = self.criteria(by_point.reshape(-1, *last, 1, X.shape[-1])).double()
        values = values.reshape(*by_point.shape[:-1], -1).movedim(0, -2)
        if self.ref_point.dim() and self.ref_point.shape[-1] != values.shape[-1]:
            check.point("ref_point", self.ref_point, values.shape[-1])
        return hypervolume(
            (values - torch.atleast_1d(self.ref_point).to(values).unsqueeze(-2)).clamp_min(0)
        )


def _num_criteria(vector: AcquisitionFunction) -> int | None:
    """The number of stacked criteria; None if that shows only once they are called."""
    if isinstance(vector, PIEI):
        return 2
    return len(vector.criteria) if isinstance(vector, StackedCriteria) else None


@torch.no_grad()
def _default_ref_point(vector: AcquisitionFunction, inputs: Tensor | None) -> Tensor:
    if inputs is None or (isinstance(vector, PIEI) and not is_log(vector)):
        return torch.zeros(_num_criteria(vector) or (), dtype=torch.float64)
    by_problem = inputs_of_each_problem(vector.model) if problem_shape(vector.model) else inputs
    return vector(by_problem.unsqueeze(-2)).amin(0).double()
