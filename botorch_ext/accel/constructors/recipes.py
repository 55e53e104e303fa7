"""The arguments of a criterion that is not built yet, and how to build it."""

import copy
import inspect
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import moocore
import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.cached_cholesky import supports_cache_root
from botorch.acquisition.logei import (
    LogImprovementMCAcquisitionFunction,
    qLogNoisyExpectedImprovement,
)
from botorch.acquisition.multi_objective import (
    MultiObjectiveMCAcquisitionFunction,
    qLogNoisyExpectedHypervolumeImprovement,
)
from botorch.acquisition.utils import prune_inferior_points
from botorch.posteriors import TorchPosterior
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.get_sampler import get_sampler
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_ext._botorch import batch_shape, training_inputs
from botorch_ext.accel.internals import default_sample_shape, draws_for_pruning
from botorch_ext.accel.readers.quick_front import QuickNoisyHypervolume
from botorch_ext.acquisition.core.probing.obstacle import Obstacle
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd

# BoTorch's number of draws for pruning, and the range of its samplers' seeds.
_PRUNING_SHAPE = torch.Size([2048])
_SEEDS = 1_000_000
# Beyond Sobol's dimensions BoTorch takes another sampler. Transforms may multiply the points.
_MOST_OUTCOMES = SobolEngine.MAXDIM // 4


class Recipe(ABC):
    """A checked call of a constructor. It takes from torch's generator what BoTorch would.

    Raises `Obstacle`, having changed nothing, unless the building can wait.
    """

    criterion: ClassVar[type[AcquisitionFunction]]
    # The base class whose constructor checks the arguments without using the model.
    checking_base: ClassVar[type[AcquisitionFunction]]

    def __init__(self, constructor: Callable[..., None], args: tuple, kwargs: dict) -> None:
        self.constructor = constructor
        bound = inspect.signature(constructor).bind(None, *args, **kwargs)
        bound.apply_defaults()
        self.arguments = {name: _snapshot(value) for name, value in bound.arguments.items()}
        del self.arguments["self"]
        self.model = self.arguments["model"]
        self._check()

        self.model.eval()
        self.lock = threading.RLock()
        self._pruning_seed = _next_seed() if self.arguments["prune_baseline"] else None
        if self.arguments["sampler"] is None and self._samples_at_once:
            shape = default_sample_shape(self.criterion)
            self.arguments["sampler"] = SobolQMCNormalSampler(shape, _next_seed())

    def _check(self) -> None:
        if not supports_cache_root(self.model) or batch_shape(self.model):
            raise Obstacle("the model is a batch, or has no cached root")
        inputs = training_inputs(self.model)
        baseline = self.arguments["X_baseline"]
        pending = self.arguments["X_pending"]
        if not (_fits(baseline, inputs) and (pending is None or _fits(pending, inputs))):
            raise Obstacle("the baseline or the pending points are unlike the model's inputs")
        if len(baseline) * self.model.num_outputs > _MOST_OUTCOMES:
            raise Obstacle("the baseline is too large for a Sobol sampler")
        base = self.checking_base
        names = inspect.signature(base.__init__).parameters.keys() & self.arguments.keys()
        scratch = self.criterion.__new__(self.criterion)
        # qLogNEI's `set_X_pending`, which its base class calls, reads this.
        vars(scratch)["incremental"] = False
        base.__init__(scratch, **{name: self.arguments[name] for name in names - {"X_pending"}})

    @property
    def _samples_at_once(self) -> bool:
        """Whether BoTorch's constructor would make the default sampler."""
        return True

    def _pruning_samples(self, posterior: TorchPosterior) -> Tensor:
        return get_sampler(posterior, _PRUNING_SHAPE, seed=self._pruning_seed)(posterior)

    @abstractmethod
    def _pruned(self, X: Tensor) -> Tensor:
        """The points that BoTorch keeps."""

    @cached_property
    def _after_pruning(self) -> dict[str, Any]:
        if not self.arguments["prune_baseline"]:
            return self.arguments
        baseline = self._pruned(self.arguments["X_baseline"])
        return self.arguments | {"X_baseline": baseline, "prune_baseline": False}

    @no_grad_allowing_autograd()
    def build(self) -> AcquisitionFunction:
        """What BoTorch's constructor would have made."""
        criterion = self.criterion.__new__(self.criterion)
        self.constructor(criterion, **self._after_pruning)
        return criterion

    @cached_property
    def stand_in(self) -> AcquisitionFunction | None:
        """A criterion with the same draws, if there is one that is much quicker to build."""
        return None


class ImprovementRecipe(Recipe):
    """That of qLogNEI."""

    criterion = qLogNoisyExpectedImprovement
    checking_base = LogImprovementMCAcquisitionFunction

    @property
    def _samples_at_once(self) -> bool:
        return self.arguments["cache_root"] in (None, True)

    def _pruned(self, X: Tensor) -> Tensor:
        names = "objective", "posterior_transform", "constraints", "marginalize_dim"
        given = {name: self.arguments[name] for name in names}
        return prune_inferior_points(self.model, X, sampler=self._pruning_samples, **given)  # type: ignore[arg-type]

    def build(self) -> AcquisitionFunction:
        criterion = super().build()
        # It prunes again whenever its pending points change.
        criterion.prune_baseline = self.arguments["prune_baseline"]
        return criterion


class HypervolumeRecipe(Recipe):
    """That of qLogNEHVI."""

    criterion = qLogNoisyExpectedHypervolumeImprovement
    checking_base = MultiObjectiveMCAcquisitionFunction

    def _check(self) -> None:
        super()._check()
        count = len(self.arguments["ref_point"])
        if count < 2 or (self.arguments["objective"] is None and count != self.model.num_outputs):
            raise Obstacle("`ref_point` does not fit the model")

    def _pruned(self, X: Tensor) -> Tensor:
        given = {
            name: self.arguments[name] for name in ("objective", "constraints", "marginalize_dim")
        }
        draws, is_feasible = draws_for_pruning(self.model, X, self._pruning_samples, **given)
        ref_point = torch.as_tensor(self.arguments["ref_point"], dtype=X.dtype, device=X.device)
        counts = (is_feasible & (draws > ref_point).all(-1)).cpu().numpy()
        is_kept = np.zeros(draws.shape[1], dtype=bool)
        for draw, is_counted in zip(draws.double().cpu().numpy(), counts, strict=True):
            if (is_counted > is_kept).any():
                front = moocore.is_nondominated(draw[is_counted], maximise=True, keep_weakly=True)
                is_kept[is_counted] |= front
        # An input transform may give each point several outcomes.
        return X[np.flatnonzero(is_kept.reshape(len(X), -1).any(1)).tolist()]

    @cached_property
    @no_grad_allowing_autograd()
    def stand_in(self) -> AcquisitionFunction | None:
        given = self.arguments
        # For two objectives BoTorch splits all the fronts at once.
        if len(given["ref_point"]) == 2 or given["alpha"] > 0 or not given["incremental_nehvi"]:
            return None
        criterion = QuickNoisyHypervolume.__new__(QuickNoisyHypervolume)
        own_sampler = {"sampler": copy.deepcopy(given["sampler"])}
        self.constructor(criterion, **self._after_pruning | own_sampler)
        return criterion


def _next_seed() -> int:
    return int(torch.randint(0, _SEEDS, (1,)))


def _snapshot(argument: Any) -> Any:
    """The caller may go on to change its tensors and lists."""
    if isinstance(argument, Tensor):
        return argument.clone()
    return list(argument) if type(argument) is list else argument


def _fits(X: object, inputs: Tensor | None) -> bool:
    """Whether these are some plain points like the model's."""
    if not isinstance(X, Tensor) or inputs is None or X.dim() != 2 or X.requires_grad:
        return False
    has_layout = (X.shape[1], X.dtype, X.device) == (inputs.shape[1], inputs.dtype, inputs.device)
    return has_layout and len(X) > 0 and bool(X.isfinite().all())
