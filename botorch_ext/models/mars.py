"""Additive MARS (Friedman, 1991, "Multivariate Adaptive Regression Splines") as a BoTorch model."""

from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.models.deterministic import DeterministicModel
from torch import Tensor

from botorch_ext import _checks as check

# A term is added only if it explains this share of the variance.
_LEAST_GAIN = 1e-3
# A pair of hinges is added in place of a line only if it explains this share more.
_LEAST_BEND = 0.1
# Knots tried in each column.
_KNOTS = 32
# A vector that has shrunk to this share of its length is rounding error.
_NEGLIGIBLE = 1e-7


class _Term(NamedTuple):
    """The hinge (side · (x − knot))₊ in one column, or for side 0 the line x − knot."""

    column: int
    knot: float
    side: int

    def at(self, X: np.ndarray) -> np.ndarray:
        offset = X[:, self.column] - self.knot
        return (self.side * offset).clip(min=0) if self.side else offset


class MARS(DeterministicModel):
    """For each output a sum of lines and hinges in single inputs, with no interactions.

    Terms are added while they raise R² by 0.001, and then pruned by generalised cross-validation
    with a penalty of 2: the defaults of R's `earth`, which MSPOT used. It has no variance.

    Args:
        X: `n x d` inputs.
        Y: `n x m` outcomes.
    """

    column: Tensor
    knot: Tensor
    side: Tensor
    weights: Tensor
    intercept: Tensor

    def __init__(self, X: Tensor, Y: Tensor) -> None:
        super().__init__()
        check.data(X, Y)
        self._num_outputs = m = Y.shape[1]
        inputs, outcomes = (t.detach().double().cpu().numpy() for t in (X, Y))
        # A first term of no weight keeps the tables from being empty.
        terms = [_Term(0, 0.0, 0)]
        weights = [np.zeros(m)]
        intercepts = []
        for j, y in enumerate(outcomes.T):
            kept, coefficients = _backward_pass(inputs, y, _forward_pass(inputs, y))
            terms += kept
            weights += list(np.outer(coefficients[1:], np.eye(m)[j]))
            intercepts.append(coefficients[0])
        tables: dict[str, Any] = dict(zip(_Term._fields, zip(*terms, strict=True), strict=True))
        tables.update(weights=weights, intercept=intercepts)
        for name, table in tables.items():
            self.register_buffer(name, torch.from_numpy(np.array(table)).to(X.device))

    def forward(self, X: Tensor) -> Tensor:
        """The predictions, `batch x q x m`, at `batch x q x d` points."""
        offset = X.double().index_select(-1, self.column) - self.knot
        basis = torch.where(self.side == 0, offset, (offset * self.side).clamp_min(0))
        return (basis @ self.weights + self.intercept).to(X.dtype)


def _direction(vectors: np.ndarray, lengths: np.ndarray | np.floating) -> np.ndarray:
    """Unit vectors along the last axis; 0 where only rounding error is left of `lengths`."""
    norms = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(norms > _NEGLIGIBLE * lengths, norms, np.inf)


def _forward_pass(X: np.ndarray, y: np.ndarray) -> list[_Term]:
    """Add the line or pair of hinges that explains the most, again and again."""
    n, d = X.shape
    # These two limits are those of R's `earth`. The end span keeps a hinge from resting on a few
    # outermost points.
    most_terms = min(max(20, 2 * d), 200, n - 2)
    end_span = min(int(3 - np.log2(0.05 / d)), n // 4)
    knot_ranks = np.unique(np.linspace(end_span, n - 1 - end_span, _KNOTS).astype(int))
    knots = np.sort(X, 0)[knot_ranks].T

    # For each column its line, and then its hinges: given the line, one hinge spans the pair.
    lines = (X - X.mean(0)).T[:, None]
    hinges = (X.T[:, None] - knots[..., None]).clip(min=0)
    candidates = np.concatenate([lines, hinges], 1)  # d x (1 + knots) x n
    lengths = np.linalg.norm(candidates, axis=-1, keepdims=True)

    # The candidates and the residual are kept orthogonal to the basis of the terms so far.
    basis = np.full((1, n), n**-0.5)
    candidates = candidates - candidates.mean(-1, keepdims=True)
    residual = y - y.mean()
    least_gain = _LEAST_GAIN * residual @ residual
    terms: list[_Term] = []
    while len(terms) + 2 <= most_terms:
        lines = _direction(candidates[:, :1], lengths[:, :1])
        along_lines = (candidates[:, 1:] * lines).sum(-1, keepdims=True) * lines
        hinges = _direction(candidates[:, 1:] - along_lines, lengths[:, 1:])
        line_gains = np.square(lines @ residual)
        hinge_gains = np.square(hinges @ residual)
        j, k = np.unravel_index((line_gains + hinge_gains).argmax(), hinge_gains.shape)
        if line_gains[j, 0] + hinge_gains[j, k] <= least_gain:
            break
        bends = hinge_gains[j, k] > max(least_gain, _LEAST_BEND * line_gains[j, 0])
        sides = (1, -1) if bends else (0,)
        count_before = len(terms)
        for side in sides:
            term = _Term(int(j), float(knots[j, k]), side)
            values = term.at(X)
            new = _direction(values - basis @ values @ basis, np.linalg.norm(values))
            if new.any():
                terms.append(term)
                basis = np.vstack([basis, new])
                residual = residual - residual @ new * new
                candidates -= (candidates @ new)[..., None] * new
        if len(terms) == count_before:
            break
    return terms


def _backward_pass(
    X: np.ndarray, y: np.ndarray, terms: list[_Term]
) -> tuple[list[_Term], np.ndarray]:
    """Drop the weakest term, again and again, and keep the subset with the least GCV.

    Returns that subset and its coefficients, the intercept first.
    """
    n = len(y)
    fits = []
    while True:
        design = np.column_stack([np.ones(n), *(term.at(X) for term in terms)])
        norms = np.linalg.norm(design, axis=0)
        inverse = np.linalg.pinv(design / norms) / norms[:, None]
        coefficients = inverse @ y
        # Only hinges pay for the choice of a knot.
        parameters = 1 + len(terms) + sum(term.side != 0 for term in terms)
        freedom = 1 - parameters / n
        # The last term makes exact fits tie, so that the smallest of them wins.
        error = np.square(y - design @ coefficients).sum() + 1e-20 * y.var()
        gcv = error / freedom**2 if freedom > 0 else np.inf
        fits.append((gcv, terms, coefficients))
        if not terms:
            break
        weakest = (coefficients**2 / np.square(inverse).sum(1))[1:].argmin()
        terms = terms[:weakest] + terms[weakest + 1 :]
    _, terms, coefficients = min(reversed(fits), key=lambda fit: fit[0])
    return terms, coefficients
