"""Each variable's total effect on the model's prediction, by Jansen's (1999) estimate."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from botorch_ext.diagnostics.outcome import Outcome
from botorch_ext.loop import Optimizer
from botorch_ext.models.gaussian.predictions import posterior_mean
from botorch_ext.numerics.regions.box import Box
from botorch_ext.numerics.regions.polytope import onto_constraints
from botorch_ext.numerics.sampling import sobol

# So many pairs of points are compared for each variable.
_PAIRS = 4096


@torch.no_grad()
def importance(optimizer: Optimizer, outcome: int | str = 0) -> dict[str, float]:
    """Each variable's share of the variance of the predictions, with all its interactions.

    It is half the mean squared change of the prediction when that variable alone is drawn anew,
    over the predictions' variance. The shares sum to more than 1 where variables interact.

    Under `input_constraints` only changes between feasible points count, and the other terms of a
    linear equality make up for the change. In a pool the points are its rows, each with one value
    from another row. A share is NaN if the constraints let the variable change nowhere.

    Args:
        optimizer: It is not changed, and proposes the same points afterwards.
        outcome: A position among the outcomes, or a column's name in `Result.to_frame`.

    Returns:
        The shares in the order of the variables, by name; or by x0, x1 and so on.

    Example:
        >>> from botorch_ext import Optimizer, diagnostics
        >>> optimizer = Optimizer([(0, 1)] * 2, maximize=True, n_init=20, seed=0)
        >>> X = optimizer.ask(20)
        >>> optimizer.tell(X, 3 * X[:, 0] + X[:, 1])
        >>> {name: round(share, 1) for name, share in diagnostics.importance(optimizer).items()}
        {'x0': 0.9, 'x1': 0.1}
    """
    own = Outcome(optimizer, outcome)
    box = own.space.box

    def predict(X: Tensor) -> Tensor:
        return posterior_mean(own.predictor.model, X)[:, own.column]

    X, others = _pairs(box, np.random.default_rng(0))
    before = predict(X)
    # Drawing all variables anew gives twice the variance, with much the same error of sampling.
    whole_change = (predict(others) - before).square().mean()
    if not whole_change > 0:
        raise ValueError(f"The model predicts the same {own.name!r} everywhere in the space.")

    shares = {}
    for column, name in enumerate(own.variable_names):
        changed, counts = _with_column(box, X, column, others[:, column])
        shares[name] = float("nan")
        if counts.any():
            change = (predict(changed[counts]) - before[counts]).square().mean()
            shares[name] = float(change / whole_change)
    return shares


def _pairs(box: Box, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Two independent samples of the box's points, each `_PAIRS x d`."""
    if box.is_constrained:
        points = box.sample(_PAIRS, rng)
        rows = np.resize(np.arange(len(points)), _PAIRS)
        return points[box.indices(rows)], points[box.indices(rng.permutation(rows))]
    first, second = box.tensor(sobol(_PAIRS, 2 * box.d, rng)).chunk(2, 1)
    return box.from_unit(first), box.from_unit(second)


def _with_column(box: Box, X: Tensor, column: int, values: Tensor) -> tuple[Tensor, Tensor]:
    """The points with other values in one column, and whether each of them counts."""
    X = X.clone()
    X[:, column] = values
    X = box.described(X)
    if box.listing is not None:
        return X, torch.ones_like(values, dtype=torch.bool)
    linear = box.linear
    if linear is not None and (is_equality := linear.low == linear.high).any():
        equalities = replace(
            linear, **{name: rows[is_equality] for name, rows in vars(linear).items()}
        )
        is_held = box.is_discrete.expand_as(X).clone()
        is_held[:, column] = True
        if box.faces is not None:
            is_held |= box.faces.is_resting(X)
        limits = (torch.where(is_held, X, bound) for bound in box.bounds)
        X, _ = onto_constraints(equalities, X, *limits)
    return X, box.contains(X)
