"""Finding out once whether a criterion's objective and constraints leave it a closed form."""

from typing import Any, NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_ext._botorch import training_inputs
from botorch_ext.acquisition.batch.monte_carlo import Constraints
from botorch_ext.acquisition.core.contracts import GreedyCriterion
from botorch_ext.acquisition.core.probing.affine import Probes
from botorch_ext.acquisition.core.probing.obstacle import Obstacle
from botorch_ext.acquisition.core.probing.outcomes import Outcomes, read_outcomes
from botorch_ext.models.gaussian.predictions import count_independent_outputs, rows_are_independent
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd

_TRIAL_POINTS = 32


class _Finding(NamedTuple):
    """The outcomes of some callables, or why they have none."""

    callables: list[Any]
    outcomes: Outcomes | None
    obstacle: str = ""


class OutcomeCriterion(GreedyCriterion):
    """A `GreedyCriterion` that takes BoTorch's `objective` and `constraints`."""

    objective: Any
    constraints: Constraints | None
    _has_objective: bool
    _finding: _Finding | None = None

    @property
    def has_callables(self) -> bool:
        return self._has_objective or bool(self.constraints)

    @property
    def outcomes(self) -> Outcomes | None:
        """The objectives and the constraints, if they are affine and share no output."""
        return self._find().outcomes

    @property
    def obstacle(self) -> str:
        """Why there are no `outcomes`."""
        return self._find().obstacle

    def adopt(self, outcomes: Outcomes) -> None:
        """Use outcomes that were read elsewhere, with any posterior transform folded in."""
        self.posterior_transform = None
        self._finding = _Finding(self._callables(), outcomes)

    def gain_holds_at(self, X: Tensor) -> bool:
        if not self.has_callables:
            return True
        if self.outcomes is None:
            return False
        try:
            self.outcomes.check(Probes(self.model, X, self.posterior_transform))
        except Obstacle:
            return False
        return True

    def _outcomes_for(self, Y: Tensor) -> Outcomes:
        """Those of `... x m` outputs, for a criterion that has its closed form."""
        if not self.has_callables:
            return Outcomes.plain(len(self.output_signs), Y.shape[-1], Y.device)
        assert self.outcomes is not None
        return self.outcomes.to(Y.device)

    def _callables(self) -> list[Any]:
        return [self.objective, *(self.constraints or ())]

    def _find(self) -> _Finding:
        """Probe the callables, unless they are the ones that were probed last."""
        callables = self._callables()
        if self._finding is None or self._finding.callables != callables:
            try:
                with no_grad_allowing_autograd():
                    self._finding = _Finding(callables, self._read())
            except (Obstacle, UnsupportedError) as obstacle:
                self._finding = _Finding(callables, None, str(obstacle))
        return self._finding

    def _read(self) -> Outcomes:
        X = trial_points(self.model)
        if X is None or not rows_are_independent(self.model):
            raise Obstacle("the model is a batch of models, or does not show its training inputs")
        if count_independent_outputs(self.model, X[:2], self.posterior_transform) is None:
            raise Obstacle("the outputs are not independent Gaussians, one of each for a point")
        probes = Probes(self.model, X, self.posterior_transform)
        outcomes = read_outcomes(self.objective, self.constraints, None, probes)
        if outcomes.num_objectives != len(self.output_signs):
            raise Obstacle(f"the objective does not give {len(self.output_signs)} values a point")
        return outcomes


def trial_points(model: Model) -> Tensor | None:
    """Points at which σ is typical of what a search will meet, if the model shows its inputs."""
    inputs = training_inputs(model)
    if inputs is None or not len(inputs):
        return None
    # Every coordinate is a training point's, and so a valid category or task.
    shuffled = [column.roll(j) for j, column in enumerate(inputs.unbind(1))]
    X = torch.stack(shuffled, -1)[:_TRIAL_POINTS]
    is_whole = (inputs == inputs.round()).all(0)
    return torch.where(is_whole, X, torch.lerp(X, X.roll(1, 0), 0.5))
