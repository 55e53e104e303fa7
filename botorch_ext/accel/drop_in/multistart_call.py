"""What the calls of `optimize_acqf` and `optimize_acqf_mixed` share: BoTorch's two hooks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, cast

from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.generation.gen import TGenCandidates
from botorch.optim.initializers import TGenInitialConditions
from torch import Tensor

from botorch_ext.accel.drop_in.arguments import LinearConstraints, Options, seed_option
from botorch_ext.accel.drop_in.call import Call, Result
from botorch_ext.accel.drop_in.knowledge_search import KnowledgeSearch
from botorch_ext.accel.drop_in.routes import Route
from botorch_ext.accel.drop_in.twin_search import TwinSearch
from botorch_ext.accel.drop_in.worth import Work
from botorch_ext.accel.twins.knowledge import KnowledgeGradient
from botorch_ext.accel.twins.twin import Twin
from botorch_ext.optim.generators.lbfgs import gen_candidates_lbfgs

# An iteration of L-BFGS-B, with its line search and gradients, costs about so many plain calls.
_CALLS_PER_ITERATION = 4


@dataclass(frozen=True, kw_only=True)
class MultistartCall(Call):
    """The arguments of an optimizer that takes an `ic_generator` and a `gen_candidates`."""

    bounds: Tensor
    num_restarts: int
    raw_samples: int | None
    options: Options = None
    inequality_constraints: LinearConstraints = None
    equality_constraints: LinearConstraints = None
    nonlinear_inequality_constraints: list[tuple[Callable, bool]] | None = None
    post_processing_func: Callable[[Tensor], Tensor] | None = None
    batch_initial_conditions: Tensor | None = None
    return_best_only: bool = True
    gen_candidates: TGenCandidates | None = None
    ic_generator: TGenInitialConditions | None = None
    timeout_sec: float | None = None
    retry_on_optimization_warning: bool = True
    ic_gen_kwargs: Any = None

    @property
    def seed(self) -> int | None:
        return seed_option(self.options)

    def work_of_searches(self, count: int) -> Work | None:
        """The work of so many multistart searches, if `maxiter` may make it small."""
        max_iter = (self.options or {}).get("maxiter")
        if not isinstance(max_iter, int):
            return None
        points = (self.raw_samples or 0) + max_iter * self.num_restarts
        return Work(points=count * points, calls=count * _CALLS_PER_ITERATION * (1 + max_iter))

    def on_gain(self, gain: AcquisitionFunction) -> Self:
        return replace(self, acq_function=gain, gen_candidates=gen_candidates_lbfgs)

    def by_twin(self, route: Route, twin: Twin) -> Result:
        shortcut = twin.shortcuts.get("")
        kind = KnowledgeSearch if isinstance(shortcut, KnowledgeGradient) else TwinSearch
        search = kind(twin, self.seed, wants_all=not self.return_best_only)
        options = dict(self.options or {})
        if shortcut is not None:
            # These guard the memory of a model that copies its data for each restart.
            options.pop("batch_limit", None)
            options.pop("init_batch_limit", None)
        initialiser: Any = self.ic_generator
        has_raw_samples = self.raw_samples is not None and not self.nonlinear_inequality_constraints
        if initialiser is None and has_raw_samples and not self.ic_gen_kwargs:
            initialiser = search.starts
        X, values = replace(
            self,
            acq_function=twin.criterion,
            options=options,
            ic_generator=initialiser,
            gen_candidates=cast(TGenCandidates, search.candidates),
        ).to_botorch()

        is_confirmed = search.has_run and self.post_processing_func is None
        if is_confirmed or isinstance(twin.criterion, OneShotAcquisitionFunction):
            return X, values
        return X, self.confirmed_values(twin, X, values)
