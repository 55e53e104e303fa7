"""Figures. Each function draws on `ax`, or on a new figure, and returns the axes.

They need matplotlib, which the `plot` extra installs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, FixedFeatureAcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext._botorch import (
    free_columns,
    is_log,
    layers_of,
    model_of,
    training_inputs,
    training_outcomes,
    with_fixed_columns,
)
from botorch_ext.acquisition import PIEI
from botorch_ext.acquisition.parameters import Directions, Point
from botorch_ext.loop import Result
from botorch_ext.models.gaussian.predictions import mixture_moments, posterior_mean
from botorch_ext.numerics.outcomes.dominance import non_dominated
from botorch_ext.numerics.regions.box import Box
from botorch_ext.optim.search.scoring import evaluate

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.colors import BoundaryNorm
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
# How many points along each axis an acquisition function is drawn at, by the number of inputs.
_GRID_SIZES = {1: 500, 2: 120}
_PI_EI_SAMPLES = 8192
# Marks the artists whose labels are the user's own text.
_LABELLED_BY_USER = "botorch_ext run"
# The contours of a log acquisition function enclose these shares of the box.
_SHARES_ABOVE_CONTOURS = np.array(
    [0.9, 0.75, 0.6, 0.45, 0.3, 0.2, 0.12, 0.07, 0.04, 0.02, 0.007, 0]
)


def new_or_given(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    return ax or pyplot.subplots(figsize=(6, 4), layout="constrained")[1]


def _dots(ax: Axes, points: np.ndarray, **style: Any) -> None:
    ax.scatter(points[:, 0], points[:, 1], **style)


def _array(values: Any) -> np.ndarray:
    return check.as_double("values", values).cpu().numpy()


def _outcomes(run: Result | Tensor, maximize: Directions | None) -> tuple[np.ndarray, np.ndarray]:
    """The objectives and their signs, with NaN where a point could not be the run's result.

    A result's are those by which it chose its best point, so under noise they are predictions.
    """
    if isinstance(run, Result):
        compared = run._compared_Y
        if compared is None or len(compared) != len(run.Y):
            compared = run.Y
        Y = _array(compared)
        signs = 2.0 * np.array(run.maximize) - 1
        feasible = (Y[:, len(signs) :] <= 0).all(1, keepdims=True)
        return np.where(feasible, Y[:, : len(signs)], np.nan), signs
    Y = _array(run).reshape(len(run), -1)
    if maximize is None:
        maximize = True
    return np.where(np.isfinite(Y), Y, np.nan), check.signs(maximize, Y.shape[1]).cpu().numpy()


def _is_predicted(run: Result | Tensor) -> bool:
    return isinstance(run, Result) and run.std is not None


def _legend_as_written(ax: Axes) -> None:
    """A legend with the user's labels as plain text.

    Matplotlib would read "$" as mathematics, and leave out a label that starts with "_".
    """
    usual, _ = ax.get_legend_handles_labels()
    handles = [a for a in ax.get_children() if a in usual or a.get_gid() == _LABELLED_BY_USER]
    if not handles:
        return
    legend = ax.legend(handles, ["label"] * len(handles))
    for handle, text in zip(handles, legend.get_texts(), strict=True):
        text.set_text(str(handle.get_label()))
        text.set_parse_math(handle.get_gid() != _LABELLED_BY_USER)


def convergence(
    runs: Result | Tensor | Mapping[str, Result | Tensor],
    *,
    maximize: bool | None = None,
    optimum: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The best value so far against the number of evaluations.

    A result's curve counts only the points that could be its best, and so ends at its `fun`. Under
    noise it has the final model's predictions at those points. Where a strategy such as `OCBA` has
    an estimate of its own, the curve has the observations, and a ring marks `fun`. Failed
    evaluations are crosses along the top.

    Args:
        runs: A result or n outcomes, or several of them by label.
        maximize: For plain outcomes, True by default. A result knows its own direction.
        optimum: If given, the gap to it is drawn on a log scale. It is 0 once a value passes it.
    """
    ax = new_or_given(ax)
    labelled = runs if isinstance(runs, Mapping) else {"": runs}
    for label, run in labelled.items():
        Y, signs = _outcomes(run, maximize)
        if len(signs) != 1:
            raise ValueError(f"`runs` must have one objective; got {len(signs)}. Use `front`.")
        best = np.fmax.accumulate(Y[:, 0] * signs) * signs
        gid = _LABELLED_BY_USER if str(label) else None
        numbers = np.arange(len(Y)) + 1
        (curve,) = ax.step(
            numbers, _height(best, optimum, signs), where="post", label=label, gid=gid
        )
        if not isinstance(run, Result):
            continue
        if isinstance(run.fun, float) and run.fun != best[-1]:
            height = _height(np.array([run.fun]), optimum, signs)
            ring: dict[str, Any] = {"facecolors": "none", "edgecolors": curve.get_color()}
            ax.scatter(
                numbers[-1:], height, label=f"{label} result".strip(), gid=_LABELLED_BY_USER, **ring
            )
        if run.failures:
            _mark_failures(ax, run, curve.get_color(), f"{label} failed".strip())
    ylabel = "best value" if optimum is None else "gap to the optimum"
    if any(map(_is_predicted, labelled.values())):
        ylabel += " (predicted, under noise)"
    yscale = "linear" if optimum is None else "log"
    ax.set(xlabel="evaluations", ylabel=ylabel, yscale=yscale)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    _legend_as_written(ax)
    return ax


def _height(values: np.ndarray, optimum: float | None, sign: np.ndarray) -> np.ndarray:
    """The values themselves, or by how much they fall short of the optimum."""
    return values if optimum is None else np.maximum((optimum - values) * sign, 0)


def _mark_failures(ax: Axes, run: Result, color: Any, label: str) -> None:
    numbers = [failure.index + 1 for failure in run.failures]
    # The height is a share of the axes, since a failure has no value.
    top = np.ones(len(numbers))
    style = {"color": color, "label": label, "clip_on": False, "gid": _LABELLED_BY_USER}
    ax.scatter(numbers, top, marker="x", transform=ax.get_xaxis_transform(), **style)


@torch.no_grad()
def criterion(
    acq_function: AcquisitionFunction,
    bounds: Tensor | Box,
    batch: Tensor | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """An acquisition function over one or two inputs, with the data and a chosen `q x d` batch.

    With one input the mean of the model's first output and two standard deviations are drawn above
    the acquisition function, and a log acquisition function is drawn as its exponential, scaled to
    a maximum of 1. With two, a log acquisition function's contours are at its quantiles, so that
    its tail does not take the whole colour scale.

    For a slice through more inputs, pass a `FixedFeatureAcquisitionFunction` with the bounds of its
    free columns. All the data are then drawn at those columns, whatever they have in the others.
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
    wrapped = (a for a in layers_of(acq_function) if type(a) is not FixedFeatureAcquisitionFunction)
    title = type(next(wrapped)).__name__
    are_logs = any(map(is_log, layers_of(acq_function)))
    shown = _Slice.of(acq_function, box.d)
    chosen = box.points(batch)

    ax = new_or_given(ax)
    if box.d == 2:
        _draw_contours(ax, grid, values, are_logs)
        _draw_points_on_contours(ax, box, shown, model, chosen)
    else:
        if are_logs:
            values = np.exp(values - np.nanmax(values))
            title = f"exp({title}), scaled"
        _draw_posterior(ax, model, shown, box, grid, chosen)
        _draw_band(ax, _array(grid)[:, 0], values)
    ax.set_title(title)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


@dataclass(frozen=True)
class _Slice:
    """How the inputs that are drawn lie among the model's.

    Attributes:
        wrappers: Those that fix the other inputs, the outermost first.
        columns: The model's column for each input that is drawn.
    """

    wrappers: list[FixedFeatureAcquisitionFunction]
    columns: list[int]

    @classmethod
    def of(cls, acqf: AcquisitionFunction, d: int) -> "_Slice":
        wrappers = [a for a in layers_of(acqf) if isinstance(a, FixedFeatureAcquisitionFunction)]
        columns = list(range(d))
        for wrapper in wrappers:
            columns = [free_columns(wrapper)[column] for column in columns]
        return cls(wrappers, columns)

    def completed(self, X: Tensor) -> Tensor:
        """`n x d` points that are drawn, as the model takes them."""
        for wrapper in self.wrappers:
            X = with_fixed_columns(wrapper, X.unsqueeze(1)).squeeze(1)
        return X


def _draw_contours(ax: Axes, grid: Tensor, values: np.ndarray, are_logs: bool) -> None:
    size = _GRID_SIZES[2]
    x1, x2 = _array(grid).T.reshape(2, size, size)
    style: dict[str, Any] = {"levels": 20}
    bar: dict[str, Any] = {"ticks": MaxNLocator(5)}
    finite = values[np.isfinite(values)]
    if are_logs and len(finite):
        levels = np.unique(np.quantile(finite, 1 - _SHARES_ABOVE_CONTOURS))
        if len(levels) > 2:
            norm = BoundaryNorm(levels, pyplot.get_cmap("Blues").N, extend="min")
            style = {"levels": levels, "norm": norm, "extend": "min"}
            bar = {"ticks": levels, "format": "%.3g"}
    filled = ax.contourf(x1, x2, values.reshape(size, size), cmap="Blues", **style)
    ax.figure.colorbar(filled, ax=ax, **bar)


def _draw_points_on_contours(
    ax: Axes, box: Box, shown: _Slice, model: Model, chosen: Tensor
) -> None:
    """The data that lie within the box, and the batch."""
    if (inputs := training_inputs(model)) is not None:
        X = box.tensor(inputs[:, shown.columns])
        is_inside = ((box.lower <= X) & (box.upper >= X)).all(1)
        _dots(
            ax, _array(X[is_inside]), clip_on=False, edgecolors="white", linewidths=0.5, **_OBSERVED
        )
    if len(chosen):
        _dots(ax, _array(chosen), clip_on=False, **_BATCH)
    xlabel, ylabel = (f"$x_{{{column + 1}}}$" for column in shown.columns)
    ax.set(xlabel=xlabel, ylabel=ylabel)


def _draw_posterior(
    ax: Axes, model: Model, shown: _Slice, box: Box, grid: Tensor, chosen: Tensor
) -> None:
    """The prediction over one input, with the data, and with the batch on its mean."""
    x = _array(grid)[:, 0]
    (column,) = shown.columns
    moments = mixture_moments(model, shown.completed(box.snap(grid)).unsqueeze(1))
    mean, sigma = (_array(moment)[:, 0] for moment in moments)
    ax.plot(x, mean, label="mean ± 2σ")
    ax.fill_between(x, mean - 2 * sigma, mean + 2 * sigma, alpha=0.2)
    inputs = training_inputs(model)
    outcomes = training_outcomes(model)
    if inputs is not None and outcomes is not None:
        ax.scatter(_array(inputs)[:, column], _array(outcomes), zorder=4, **_OBSERVED)
    if len(chosen):
        predictions = posterior_mean(model, shown.completed(chosen))
        ax.scatter(_array(chosen)[:, 0], _array(predictions)[:, 0], **_BATCH)
    xlabel = f"$x_{{{column + 1}}}$" if shown.wrappers else "$x$"
    ylabel = "outcome" if moments[0].shape[1] == 1 else "first outcome"
    ax.set(xlabel=xlabel, ylabel=ylabel, xlim=x[[0, -1]])


def _draw_band(ax: Axes, x: np.ndarray, values: np.ndarray) -> None:
    """Add a band below what is drawn, with the acquisition values filled from their zero."""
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
        Y: A result, or `n x m` outcomes. Of a result, the points that could be on its front are
            drawn, and under noise as the model predicts them.
        maximize: As in `convergence`; a bool, or one for each objective.
        references: The path of the moving reference point, `k x m`.
        objectives: The two to draw. The front is that of all objectives.
    """
    values, signs = _outcomes(Y, maximize)
    if len(signs) < 2:
        raise ValueError("`Y` must have two or more objectives. For one, use `convergence`.")
    shown = [check.count("objectives", j, 0, len(signs) - 1) for j in objectives]
    ax = new_or_given(ax)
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
    name = "predicted objective" if _is_predicted(Y) else "objective"
    ax.set(xlabel=f"{name} {shown[0] + 1}", ylabel=f"{name} {shown[1] + 1}")
    ax.legend(fontsize="small")
    return ax


def pi_ei_front(
    criteria: PIEI, bounds: Tensor | Box, batch: Tensor | None = None, *, ax: Axes | None = None
) -> Axes:
    """PI against EI for a sample of the box, with its front and a chosen `q x d` batch."""
    if not isinstance(criteria, PIEI):
        raise ValueError(f"`criteria` must be a `PIEI`; got {type(criteria).__name__}.")
    ax = new_or_given(ax)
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
