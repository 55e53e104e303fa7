"""Where a strategy's model comes from: the user, the user's factory, or one of ours."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_ext.models.fitting.fit import RefittedGP
from botorch_ext.models.frozen.fused_gp import FrozenGP
from botorch_ext.models.frozen.tiers import freeze_if_possible
from botorch_ext.models.gaussian.views import select_outputs, side_by_side, with_signs
from botorch_ext.numerics.axes import Selection
from botorch_ext.numerics.sampling import draw_seed, seeded_globals

# (X, Y, bounds) -> a fitted model
ModelFactory = Callable[[Tensor, Tensor, Tensor], Model]


@dataclass(frozen=True)
class SeededFactory:
    """A model factory that takes a seed, and so leaves the global generators alone."""

    fit: Callable[[Tensor, Tensor, Tensor, int | None], Model]

    def __call__(self, X: Tensor, Y: Tensor, bounds: Tensor) -> Model:
        return self.fit(X, Y, bounds, None)


@dataclass(frozen=True)
class Fitted:
    """A model that a step has fitted already, and in which larger is therefore better."""

    model: Model

    def __call__(self, X: Tensor, Y: Tensor, bounds: Tensor) -> Model:
        return self.model

    def select_problems(self, which: Selection) -> "Fitted":
        """The model of some of its R problems, or of one."""
        return Fitted(cast(FrozenGP, self.model).select_problems(which))


def maximising_model(
    source: Model | ModelFactory,
    X: Tensor,
    Y: Tensor,
    signs: Tensor,
    bounds: Tensor,
    rng: np.random.Generator,
    Yvar: Tensor | None,
) -> Model:
    """The model, frozen if it can be, of outcomes Y that were multiplied by `signs`.

    The default GP is fitted to Y as it is. A user's model or factory knows the outcomes in the
    user's own signs, so its predictions are multiplied in the same way.
    """
    if isinstance(source, Fitted):
        return source.model
    if isinstance(source, RefittedGP):
        return source(X, Y, bounds, Yvar)
    model = fitted_model(source, X, Y * signs.to(Y), bounds, rng, Yvar)
    return with_signs(freeze_if_possible(model), signs)


def fitted_model(
    source: Model | ModelFactory,
    X: Tensor,
    Y: Tensor,
    bounds: Tensor,
    rng: np.random.Generator,
    Yvar: Tensor | None = None,
) -> Model:
    """`source` if it is a model, and else what it fits to the data, repeatably given `rng`.

    A NaN in Y is an outcome that was not measured. Each outcome must have some value.
    """
    if isinstance(source, Model):
        model = source
    elif isinstance(source, RefittedGP):
        model = source(X, Y, bounds, Yvar)
    elif Y.isnan().any():
        model = _fitted_to_own_rows(source, X, Y, bounds, rng, Yvar)
    elif isinstance(source, SeededFactory):
        model = source.fit(X, Y, bounds, draw_seed(rng))
    else:
        known = {} if Yvar is None or not takes_noise(source) else {"Yvar": Yvar.clone()}
        # The user's code may draw from the global generators, and may write to its arguments.
        with seeded_globals(draw_seed(rng), X.device), torch.enable_grad():
            model = source(X.clone(), Y.clone(), bounds.clone(), **known)
    _check_outputs(model, Y.shape[1])
    return model


def _fitted_to_own_rows(
    factory: ModelFactory,
    X: Tensor,
    Y: Tensor,
    bounds: Tensor,
    rng: np.random.Generator,
    Yvar: Tensor | None,
) -> Model:
    """Each outcome's model from a fit to the rows that have it.

    A factory may rely on getting all m columns. So it does, with its mean in each other one's gaps.
    """
    filled = torch.where(Y.isnan(), Y.nanmean(0), Y)
    fits: dict[tuple[int, ...], Model] = {}
    models = []
    for j, column in enumerate(Y.unbind(1)):
        rows = (~column.isnan()).nonzero()[:, 0].tolist()
        if tuple(rows) not in fits:
            noise = None if Yvar is None else Yvar[rows]
            fit = fitted_model(factory, X[rows], filled[rows], bounds, rng, noise)
            fits[tuple(rows)] = freeze_if_possible(fit)
        models.append(select_outputs(fits[tuple(rows)], [j], Y.new_ones(1)))
    return side_by_side(models)


def takes_noise(factory: ModelFactory) -> bool:
    """Whether a factory has a parameter `Yvar`, for `n x m` noise variances with NaN if unknown."""
    try:
        return "Yvar" in inspect.signature(factory).parameters
    except (TypeError, ValueError):
        return False


def _check_outputs(model: object, m: int) -> None:
    outputs = model.num_outputs if isinstance(model, Model) else "none"
    if outputs != m:
        raise ValueError(
            f"The model must be a BoTorch model with {m} outputs; got "
            f"{type(model).__name__} with {outputs}."
        )
