"""Several criteria of one point as a vector, and the hypervolume that a batch of them spans."""

from collections.abc import Sequence

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.multioutput_acquisition import MultiOutputAcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import model_of, training_inputs
from botorch_ext.acquisition.analytic import LogGeneralizedExpectedImprovement
from botorch_ext.acquisition.base import as_batch
from botorch_ext.acquisition.monte_carlo import score_batches
from botorch_ext.numerics.outcomes.dominance import hypervolume

Criteria = AcquisitionFunction | Sequence[AcquisitionFunction]


def _single_points(criterion: AcquisitionFunction, X: Tensor) -> Tensor:
    X = as_batch(X)
    if X.shape[-2] != 1:
        raise UnsupportedError(
            f"{type(criterion).__name__} scores one point at a time; got q={X.shape[-2]}. Use "
            "`qCriteriaHypervolume` or `optimize_acqf_higa`."
        )
    return X


class StackedCriteria(MultiOutputAcquisitionFunction):
    """Single-point criteria side by side: `batch x 1 x d` points give `batch x k` values.

    Args:
        criteria: Any acquisition functions, such as BoTorch's `PosteriorMean` and
            `PosteriorStandardDeviation`. Larger is better in each.
    """

    def __init__(self, criteria: Sequence[AcquisitionFunction]) -> None:
        if not criteria or not all(isinstance(c, AcquisitionFunction) for c in criteria):
            raise ValueError(f"`criteria` must hold acquisition functions; got {criteria!r}.")
        super().__init__(model_of(criteria[0]))
        self.criteria = torch.nn.ModuleList(criteria)

    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x 1 x d` points."""
        X = _single_points(self, X)
        return torch.stack([criterion(X) for criterion in self.criteria], -1)


class PIEI(MultiOutputAcquisitionFunction):
    """The probability of improvement and the expected improvement, `batch x 2`: risk and gain.

    Takes the arguments of `GeneralizedExpectedImprovement`, and:

    Args:
        log: Give the logarithms. They have the same Pareto set and do not underflow.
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
        self.moments = LogGeneralizedExpectedImprovement(
            model,
            check.parameter("best_f", best_f).unsqueeze(-1),
            torch.tensor([0, 1]),
            maximize=maximize,
            posterior_transform=posterior_transform,
        )

    def log_values(self, X: Tensor) -> Tensor:
        """log PI and log EI, from one prediction."""
        return self.moments(_single_points(self, X).unsqueeze(-3))

    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x 1 x d` points."""
        return self.log_values(X) if self._log else self.log_values(X).exp()


def as_vector(criteria: Criteria) -> AcquisitionFunction:
    """A vector criterion from itself, from a list of scalar ones, or from a single one."""
    if isinstance(criteria, MultiOutputAcquisitionFunction):
        return criteria
    return StackedCriteria([criteria] if isinstance(criteria, AcquisitionFunction) else criteria)


class qCriteriaHypervolume(AcquisitionFunction):
    """The hypervolume of the criteria's values at q points, so `optimize_acqf` finds their front.

    It is flat where the criteria underflow or a point is dominated; `optimize_acqf_higa` is not.

    Args:
        criteria: A vector criterion such as `PIEI`, or a list of single-point criteria.
        ref_point: The corner that the volume is measured from. By default 0 for `PIEI`, and
            otherwise each criterion's worst value at the training inputs.
        X_pending: `k x d` points that count as part of every batch.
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
        self.criteria, inputs = vector, training_inputs(vector.model)
        k = 2 if isinstance(vector, PIEI) else None
        k = len(vector.criteria) if isinstance(vector, StackedCriteria) else k
        if ref_point is not None:
            corner = check.point("ref_point", ref_point, k)
        elif inputs is None or (isinstance(vector, PIEI) and not vector._log):
            corner = torch.zeros(k or (), dtype=torch.float64)
        else:
            with torch.no_grad():
                corner = vector(inputs.unsqueeze(-2)).amin(0).double()
        self.register_buffer("ref_point", corner if inputs is None else corner.to(inputs.device))
        self._k = k or 2
        self.set_X_pending(X_pending)

    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x q x d` points."""

        def score(rows: Tensor) -> Tensor:
            values = self.criteria(rows.reshape(-1, 1, rows.shape[-1])).double()
            values = values.reshape(*rows.shape[:-1], -1)
            if self.ref_point.dim() and len(self.ref_point) != values.shape[-1]:
                check.point("ref_point", self.ref_point, values.shape[-1])
            return hypervolume((values - self.ref_point.to(values)).clamp_min(0))

        return score_batches(self, X, score, lambda q: 16 * q ** max(self._k - 1, 1), False)
