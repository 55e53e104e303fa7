"""Figures. Each function draws on `ax`, or on a new figure, and returns the axes.

They need matplotlib, which the `plot` extra installs.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import is_log, model_of, training_inputs
from botorch_ext.acquisition import PIEI
from botorch_ext.acquisition.core.parameters import Directions, Point
from botorch_ext.loop import Result
from botorch_ext.models.gaussian.predictions import mixture_moments, posterior_mean
from botorch_ext.numerics.outcomes.dominance import non_dominated
from botorch_ext.numerics.regions.box import Box
from botorch_ext.optim.search.scoring import evaluate

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("Figures need matplotlib: install botorch_ext[plot].") from error

__all__ = ["convergence", "criterion", "front", "pi_ei_front"]

_BATCH: dict[str, Any] = {
    "marker": "*",
    "s": 160,
    "c": "C3",
    "edgecolors": "white",
    "zorder": 5,
    "label": "batch",
}
_OBSERVED: dict[str, Any] = {"s": 14, "c": "black", "label": "observed"}
# How many points along each axis a criterion is drawn at, by the number of inputs.
_GRID_SIZES = {1: 500, 2: 120}
_PI_EI_SAMPLES = 8192


def _axes(ax: Axes | None) -> Axes:
    return ax or pyplot.subplots(figsize=(6, 4), layout="constrained")[1]


def _dots(ax: Axes, points: np.ndarray, **style: Any) -> None:
    ax.scatter(points[:, 0], points[:, 1], **style)


def _array(values: Any) -> np.ndarray:
    return check.as_double("values", values).cpu().numpy()


def _outcomes(run: Result | Tensor, maximize: Directions | None) -> tuple[np.ndarray, np.ndarray]:
    """The objectives, with NaN where a point failed or is infeasible, and their signs."""
    if isinstance(run, Result):
        Y = _array(run.Y)
        signs = 2.0 * np.array(run.maximize) - 1
        feasible = (Y[:, len(signs) :] <= 0).all(1, keepdims=True)
        return np.where(feasible, Y[:, : len(signs)], np.nan), signs
    Y = _array(run).reshape(len(run), -1)
    if maximize is None:
        maximize = True
    return Y, check.signs(maximize, Y.shape[1]).cpu().numpy()


def convergence(
    runs: Result | Tensor | Mapping[str, Result | Tensor],
    *,
    maximize: bool | None = None,
    optimum: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The best value so far against the number of evaluations.

    A result's failed evaluations are crosses along the top.

    Args:
        runs: A result or n outcomes, or several of them by label.
        maximize: For plain outcomes, True by default. A result knows its own direction.
        optimum: If given, the gap to it is drawn on a log scale.
    """
    ax = _axes(ax)
    labelled = runs if isinstance(runs, Mapping) else {"": runs}
    for label, run in labelled.items():
        Y, signs = _outcomes(run, maximize)
        if len(signs) != 1:
            raise ValueError(f"`runs` must have one objective; got {len(signs)}. Use `front`.")
        best = np.fmax.accumulate(Y[:, 0] * signs) * signs
        if optimum is not None:
            best = abs(best - optimum)
        (curve,) = ax.step(np.arange(len(Y)) + 1, best, where="post", label=label)
        if isinstance(run, Result) and run.failures:
            _mark_failures(ax, run, curve.get_color(), f"{label} failed".strip())
    if optimum is None:
        ax.set(xlabel="evaluations", ylabel="best value", yscale="linear")
    else:
        ax.set(xlabel="evaluations", ylabel="gap to the optimum", yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _mark_failures(ax: Axes, run: Result, color: Any, label: str) -> None:
    numbers = [failure.index + 1 for failure in run.failures]
    # The height is a share of the axes, since a failure has no value.
    top = np.ones(len(numbers))
    style = {"color": color, "label": label, "clip_on": False}
    ax.scatter(numbers, top, marker="x", transform=ax.get_xaxis_transform(), **style)


@torch.no_grad()
def criterion(
    acq_function: AcquisitionFunction,
    bounds: Tensor | Box,
    batch: Tensor | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """A single-point criterion over one or two inputs, with the data and a chosen `q x d` batch.

    With one input the model's mean and two standard deviations are drawn above the criterion.
    A log criterion is drawn as its exponential, scaled to a maximum of 1.
    """
    box = Box.of(bounds)
    model = model_of(acq_function)
    if box.d > 2:
        raise ValueError(f"`bounds` must have one or two columns to be drawn; got {box.d}.")
    steps = torch.linspace(0, 1, _GRID_SIZES[box.d], device="cpu")
    unit_grid = box.tensor(torch.cartesian_prod(*[steps] * box.d).view(-1, box.d))
    # On a discrete column several grid points have one value. Each is drawn where it was laid.
    grid = torch.lerp(box.lower, box.upper, unit_grid)
    values = _array(evaluate(acq_function, box.snap(grid)))
    if values.shape != (len(grid),):
        raise ValueError("`acq_function` must give one value for each point. See `pi_ei_front`.")
    title = type(acq_function).__name__
    if is_log(acq_function):
        values = np.exp(values - values.max())
        title = f"exp({title}), scaled"
    chosen = box.points(batch)

    ax = _axes(ax)
    if box.d == 2:
        _draw_contours(ax, grid, values, training_inputs(model), chosen)
    else:
        _draw_posterior(ax, model, box, grid, chosen)
        _draw_band(ax, _array(grid)[:, 0], values)
    ax.set_title(title)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def _draw_contours(
    ax: Axes, grid: Tensor, values: np.ndarray, inputs: Tensor | None, chosen: Tensor
) -> None:
    size = _GRID_SIZES[2]
    x1, x2 = _array(grid).T.reshape(2, size, size)
    filled = ax.contourf(x1, x2, values.reshape(size, size), 20, cmap="Blues")
    ax.figure.colorbar(filled, ax=ax, ticks=MaxNLocator(5))
    if inputs is not None:
        _dots(ax, _array(inputs), clip_on=False, **_OBSERVED)
    if len(chosen):
        _dots(ax, _array(chosen), clip_on=False, **_BATCH)
    ax.set(xlabel="$x_1$", ylabel="$x_2$")


def _draw_posterior(ax: Axes, model: Model, box: Box, grid: Tensor, chosen: Tensor) -> None:
    """The prediction over one input, with the data and the batch on its mean."""
    x = _array(grid)[:, 0]
    moments = mixture_moments(model, box.snap(grid).unsqueeze(1))
    mean, sigma = (_array(moment)[:, 0] for moment in moments)
    ax.plot(x, mean, label="mean ± 2σ")
    ax.fill_between(x, mean - 2 * sigma, mean + 2 * sigma, alpha=0.2)
    for points, style in ((training_inputs(model), _OBSERVED | {"zorder": 4}), (chosen, _BATCH)):
        if points is not None and len(points):
            ax.scatter(_array(points)[:, 0], _array(posterior_mean(model, points))[:, 0], **style)
    ax.set(xlabel="$x$", ylabel="outcome", xlim=x[[0, -1]])


def _draw_band(ax: Axes, x: np.ndarray, values: np.ndarray) -> None:
    """Add a band below what is drawn, with the criterion filled up or down from its zero."""
    label = "criterion"
    # A confidence bound has the outcome's offset, which would flatten it.
    if abs(values).min() > 2 * np.ptp(values):
        values = values - values.min()
        label = "criterion − its minimum"
    low, high = ax.get_ylim()
    floor = low - 0.4 * (high - low)
    least = min(values.min(), 0)
    most = max(values.max(), 0)
    scale = (low - floor) / (most - least or 1)
    zero = floor - least * scale
    ax.fill_between(x, zero, zero + values * scale, color="C1", alpha=0.6, label=label)
    ax.axhline(zero, color="C1", linewidth=0.5)
    ax.set_ylim(floor, high)


def front(
    Y: Result | Tensor,
    *,
    maximize: Directions | None = None,
    target: Point | None = None,
    ideal: Point | None = None,
    nadir: Point | None = None,
    references: Sequence[Point] | Tensor | None = None,
    objectives: tuple[int, int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """Outcomes and their front, with whichever landmarks of `botorch_ext.targeting` are given.

    Args:
        Y: A result, or `n x m` outcomes.
        maximize: As in `convergence`; a bool, or one for each objective.
        references: The path of the moving reference point, `k x m`.
        objectives: The two to draw. The front is that of all objectives.
    """
    values, signs = _outcomes(Y, maximize)
    if len(signs) < 2:
        raise ValueError("`Y` must have two or more objectives. For one, use `convergence`.")
    shown = [check.count("objectives", j, 0, len(signs) - 1) for j in objectives]
    ax = _axes(ax)
    values = values[np.isfinite(values).all(1)]
    best = non_dominated(values * signs)
    _dots(ax, values[~best][:, shown], s=12, c="0.7", label="dominated")
    _dots(ax, values[best][:, shown], s=22, c="C0", label="front", zorder=3)

    def read(name: str, points: Any) -> np.ndarray:
        return _array(check.point(name, points, len(signs)))[..., shown]

    marks = {
        "Ideal": (ideal, "^", "C2"),
        "target": (target, "s", "C3"),
        "Nadir": (nadir, "v", "C4"),
    }
    corners = {
        name: read(name.lower(), mark[0]) for name, mark in marks.items() if mark[0] is not None
    }
    for name, corner in corners.items():
        _dots(ax, corner[None], marker=marks[name][1], c=marks[name][2], s=60, label=name, zorder=4)
    if len(corners) > 1:
        ax.plot(*np.transpose(list(corners.values())), ":", color="0.4")
    if references is not None:
        ax.plot(
            *read("references", references).T,
            ".-",
            color="C1",
            linewidth=1,
            label="reference point",
        )
    if target is not None:
        limits = np.array([ax.get_xlim(), ax.get_ylim()])
        x, y = corners["target"]
        far_x, far_y = np.where(signs[shown] > 0, limits[:, 1], limits[:, 0])
        ax.fill([x, far_x, far_x, x], [y, y, far_y, far_y], color="C3", alpha=0.08, linewidth=0)
        ax.set(xlim=limits[0], ylim=limits[1])
    ax.set(xlabel=f"objective {shown[0] + 1}", ylabel=f"objective {shown[1] + 1}")
    ax.legend(fontsize="small")
    return ax


def pi_ei_front(
    criteria: PIEI, bounds: Tensor | Box, batch: Tensor | None = None, *, ax: Axes | None = None
) -> Axes:
    """PI against EI for a sample of the box, with its front and a chosen `q x d` batch."""
    if not isinstance(criteria, PIEI):
        raise ValueError(f"`criteria` must be a `PIEI`; got {type(criteria).__name__}.")
    ax = _axes(ax)
    box = Box.of(bounds)
    logs = _array(
        evaluate(criteria.log_values, box.sample(_PI_EI_SAMPLES, np.random.default_rng(0)))
    )
    best = np.exp(logs[non_dominated(logs)])
    _dots(ax, np.exp(logs), s=4, c="0.75", label="sample of the box", rasterized=True)
    ax.plot(*best[best[:, 0].argsort()].T, ".-", label="its front")
    if batch is not None:
        _dots(ax, np.exp(_array(evaluate(criteria.log_values, box.points(batch)))), **_BATCH)
    ax.set(xlabel="probability of improvement", ylabel="expected improvement")
    ax.legend(fontsize="small")
    return ax
