"""The step of Ax that builds a criterion and maximises it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from ax.core.search_space import SearchSpaceDigest
from ax.generators.torch.botorch_modular.acquisition import Acquisition, determine_optimizer
from ax.generators.torch.botorch_modular.optimizer_argparse import optimizer_argparse
from ax.generators.torch.botorch_modular.utils import validate_candidates
from ax.generators.utils import mk_discrete_choices
from ax.storage.botorch_modular_registry import register_acquisition
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_ext.accel import optimize_acqf
from botorch_ext.accel.drop_in.arguments import LinearConstraints
from botorch_ext.accel.drop_in.confirmation import confirm_closed_form, values_by_user
from botorch_ext.accel.drop_in.routes import find_route, probed_points
from botorch_ext.acquisition import qLogHypervolumeGain
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.sampling import draw_seed, generator, seeded_globals
from botorch_ext.optim import gen_candidates_lbfgs

SEED_OPTION = "botorch_ext_seed"
# A closed form bounds its own memory, so it can score all its starts at once.
_BATCH_LIMITS = {"batch_limit": 1024, "init_batch_limit": 4096}

# With any other optimizer option Ax's own code runs, which honours it or refuses it by name.
_KNOWN_OPTIONS = {
    "max_batch_size",
    "num_restarts",
    "options",
    "raw_samples",
    "retry_on_optimization_warning",
    "sequential",
    "timeout_sec",
}

# The points, their values and their weights.
Candidates = tuple[Tensor, Tensor, Tensor]


class DropInAcquisition(Acquisition):
    """Ax's `Acquisition`, by the routes of the drop-in. Saved clients hold this class's name."""

    acqf: AcquisitionFunction

    def _construct_botorch_acquisition(
        self,
        botorch_acqf_class: type[AcquisitionFunction],
        botorch_acqf_options: dict[str, Any],
        model: Model,
    ) -> AcquisitionFunction:
        construct = super()._construct_botorch_acquisition
        is_nehvi = botorch_acqf_class is qLogNoisyExpectedHypervolumeImprovement
        with self._seeded():
            if is_nehvi and not botorch_acqf_options and self.objective_thresholds is not None:
                # The same quantity, without a constructor that splits 128 fronts into boxes.
                with suppress(UnsupportedError):
                    return construct(qLogHypervolumeGain, {}, model)
            return construct(botorch_acqf_class, botorch_acqf_options, model)

    def optimize(
        self,
        n: int,
        search_space_digest: SearchSpaceDigest,
        inequality_constraints: LinearConstraints = None,
        equality_constraints: LinearConstraints = None,
        fixed_features: dict[int, float] | None = None,
        rounding_func: Callable[[Tensor], Tensor] | None = None,
        optimizer_options: dict[str, Any] | None = None,
        candidate_set: Tensor | None = None,
        sampling_strategy: Any = None,
    ) -> Candidates:
        """As in Ax."""
        request = _Request(
            n=n,
            search_space_digest=search_space_digest,
            inequality_constraints=inequality_constraints,
            equality_constraints=equality_constraints,
            fixed_features=fixed_features,
            rounding_func=rounding_func,
            optimizer_options=optimizer_options,
        )
        is_plain = (
            candidate_set is None
            and sampling_strategy is None
            and self.acq_function_sequence is None
            and (optimizer_options or {}).keys() <= _KNOWN_OPTIONS
            and all(0 <= i < len(search_space_digest.bounds) for i in fixed_features or ())
        )
        with self._seeded():
            if not is_plain or self.options.get("prune_irrelevant_parameters"):
                return super().optimize(
                    **vars(request),
                    candidate_set=candidate_set,
                    sampling_strategy=sampling_strategy,
                )
            bounds = torch.tensor(
                search_space_digest.bounds, dtype=self.dtype, device=self.device
            ).T
            choices = mk_discrete_choices(search_space_digest, fixed_features)
            optimizer = determine_optimizer(search_space_digest, self.acqf, choices)
            if optimizer == "optimize_acqf":
                return self._by_the_drop_in(request, bounds)
            return self._by_axs_search(request, bounds, optimizer)

    def _by_the_drop_in(self, request: "_Request", bounds: Tensor) -> Candidates:
        constraints: dict[str, Any] = {
            "inequality_constraints": request.inequality_constraints,
            "equality_constraints": request.equality_constraints,
        }
        options = optimizer_argparse(
            self.acqf, optimizer="optimize_acqf", optimizer_options=request.optimizer_options
        )
        X, values = optimize_acqf(
            self.acqf,
            bounds,
            request.n,
            fixed_features=request.fixed_features,
            post_processing_func=request.rounding_func,
            **constraints,
            **options,
        )
        assert values is not None
        validate_candidates(
            candidates=X,
            bounds=bounds,
            discrete_choices=None,
            feature_names=request.search_space_digest.feature_names,
            task_features=request.search_space_digest.task_features,
            **constraints,
        )
        return X, values, torch.ones(request.n, dtype=self.dtype)

    def _by_axs_search(self, request: "_Request", bounds: Tensor, optimizer: str) -> Candidates:
        """Ax searches the discrete parameters, and is handed a criterion that is quick to score."""
        criterion = self.acqf
        axs_optimize = super().optimize

        def search(acqf: AcquisitionFunction, options: dict[str, Any] | None) -> Candidates:
            self.acqf = acqf
            try:
                with torch.enable_grad():
                    return axs_optimize(**vars(replace(request, optimizer_options=options)))
            finally:
                self.acqf = criterion

        route = find_route(criterion, self._some_points(bounds))
        with no_grad_allowing_autograd():
            if route.reading is not None and request.n == 1:
                options = _for_a_closed_form(optimizer, request.optimizer_options)
                gain = route.reading.successive(1, generator(None), bounds)(None)
                X, _, _ = search(gain, options)
                value = confirm_closed_form(route, X)
                if value is not None:
                    return X, value.view(1), torch.ones(1, dtype=self.dtype)
            if route.frozen_twin is not None:
                candidates = search(route.frozen_twin, request.optimizer_options)
                if values_by_user(route, candidates[0][:1]) is not None:
                    return candidates
        return search(criterion, request.optimizer_options)

    def _some_points(self, bounds: Tensor) -> Tensor:
        """Points of the space to probe the criterion at."""
        digest = self.search_space_digest
        X = probed_points(Box(bounds)).clone()
        for column, choices in digest.discrete_choices.items():
            X[:, column] = X.new_tensor(np.resize(choices, len(X)))
        return X

    def _seeded(self) -> AbstractContextManager[None]:
        """BoTorch draws from the global generators. Each trial gets other numbers."""
        seed = self.options.get(SEED_OPTION)
        if seed is None:
            return nullcontext()
        counts = [0 if X is None else len(X) for X in (self.X_observed, self.X_pending)]
        rng = np.random.default_rng([seed, *counts])
        return seeded_globals(draw_seed(rng), self.device or torch.device("cpu"))


@dataclass(kw_only=True)
class _Request:
    """The arguments of `Acquisition.optimize` that every search takes."""

    n: int
    search_space_digest: SearchSpaceDigest
    inequality_constraints: LinearConstraints
    equality_constraints: LinearConstraints
    fixed_features: dict[int, float] | None
    rounding_func: Callable[[Tensor], Tensor] | None
    optimizer_options: dict[str, Any] | None


def _for_a_closed_form(optimizer: str, given: dict[str, Any] | None) -> dict[str, Any]:
    """Options for one of Ax's discrete searches. The user's own take precedence."""
    defaults: dict[str, Any] = {}
    if optimizer in ("optimize_acqf_mixed", "optimize_acqf_mixed_alternating"):
        defaults["options"] = dict(_BATCH_LIMITS)
    if optimizer == "optimize_acqf_mixed":
        defaults["gen_candidates"] = gen_candidates_lbfgs
    return defaults | (given or {})


register_acquisition(DropInAcquisition)
