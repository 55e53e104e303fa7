"""The model's predictions along one variable or two, through the best point."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from botorch_ext.diagnostics.outcome import Outcome
from botorch_ext.diagnostics.validation import Z_95
from botorch_ext.loop import Optimizer
from botorch_ext.space.points import read_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# At most so many values of a variable are drawn, and so many of them get a label of text.
_GRID_SIZE = 60
_MOST_LABELS = 15
_PANELS_IN_A_ROW = 3
_BEST: dict[str, Any] = {"marker": "*", "s": 160, "c": "C3", "edgecolors": "white", "zorder": 5}


def slices(
    optimizer: Optimizer, variables: Sequence[int | str] | None = None, outcome: int | str = 0
) -> list["Axes"]:
    """Draw the prediction and its 95% band along each variable, with the others at the best point.

    The line is dotted, or the marker hollow, where the point breaks a constraint or is in no row of
    the pool. The band leaves out the noise of a measurement.

    Args:
        optimizer: Its `result().x` is the best point.
        variables: Their names or positions. By default all.
        outcome: A position among the outcomes, or a column's name in `Result.to_frame`.

    Returns:
        The axes of a new figure, one for each variable.
    """
    from botorch_ext.plot import pyplot

    own = Outcome(optimizer, outcome)
    if variables is None:
        variables = own.variable_names
    columns = list(map(own.variable, [variables] if isinstance(variables, str) else variables))
    if not columns:
        raise ValueError("`variables` must name at least one variable.")
    best = _best_row(optimizer, own)

    width = min(len(columns), _PANELS_IN_A_ROW)
    height = math.ceil(len(columns) / width)
    figure = pyplot.figure(figsize=(3.4 * width, 2.8 * height), layout="constrained")
    axes: list[Axes] = []
    for place, column in enumerate(columns):
        ax = figure.add_subplot(height, width, place + 1, sharey=axes[0] if axes else None)
        _draw_slice(ax, own, best, column)
        if place % width == 0:
            ax.set_ylabel(f"predicted {own.name}")
        axes.append(ax)
    return axes


def contour(
    optimizer: Optimizer,
    x: int | str,
    y: int | str,
    outcome: int | str = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the prediction over two variables, with the others at the best point.

    The results are shown at their values of these two, whatever their other values. What an
    inequality or a test rules out is paler.

    Args:
        optimizer: Its `result().x` is the best point.
        x: The name or the position of the horizontal variable.
        y: That of the vertical one.
        outcome: A position among the outcomes, or a column's name in `Result.to_frame`.
        ax: Where to draw. By default on a new figure.
    """
    from botorch_ext.plot import new_or_given

    own = Outcome(optimizer, outcome)
    columns = [own.variable(x), own.variable(y)]
    if columns[0] == columns[1]:
        raise ValueError(f"`x` and `y` must be two different variables; got {x!r} and {y!r}.")
    best = _best_row(optimizer, own)
    grids = [_grid(own, column, best) for column in columns]
    mesh = np.stack(np.meshgrid(*grids), -1)
    mean, _, is_allowed = _predict(own, best, columns, mesh.reshape(-1, 2))
    mean, is_allowed = mean.reshape(mesh.shape[:2]), is_allowed.reshape(mesh.shape[:2])

    ax = new_or_given(ax)
    is_smooth = min(map(len, grids)) > _MOST_LABELS and not any(map(own.space.holds_text, columns))
    if is_smooth:
        image: Any = ax.contourf(*grids, mean, levels=15)
    else:
        image = ax.pcolormesh(*grids, mean, shading="nearest")
    ax.figure.colorbar(image, ax=ax, label=f"predicted {own.name}")
    if own.space.pool is None and 0 < is_allowed.mean() < 1:
        veil = np.where(is_allowed, np.nan, 0.0)
        ax.pcolormesh(*grids, veil, shading="nearest", cmap="Greys", vmin=0, vmax=1, alpha=0.6)
    told = np.array([trial.x for trial in own.trials])
    ax.scatter(
        told[:, columns[0]],
        told[:, columns[1]],
        s=14,
        c="black",
        edgecolors="white",
        linewidths=0.5,
    )
    ax.scatter(*best[columns], **_BEST)
    for side, column, grid in zip("xy", columns, grids, strict=True):
        _label(ax, side, own, column, grid)
    return ax


def _best_row(optimizer: Optimizer, own: Outcome) -> np.ndarray:
    best = optimizer.result().x
    if best is None:
        raise ValueError("There is no best point to draw through, as no result is feasible yet.")
    return read_table(own.space, best)[0]


def _grid(own: Outcome, column: int, best: np.ndarray) -> np.ndarray:
    """The values of a variable that are drawn, evenly spaced on its scale, and the best point's."""
    axis = own.space.axes[column]
    low, high = axis.encode(np.array([axis.low, axis.high]))
    values = axis.decode(np.linspace(low, high, _GRID_SIZE))
    pool = own.space.pool
    if pool is not None:
        levels = np.unique(pool.listing.points[:, column].cpu().numpy())
        values = levels if len(levels) <= _GRID_SIZE else values
    return np.union1d(values, best[column])


def _predict(
    own: Outcome, best: np.ndarray, columns: list[int], values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The means, σ and feasibility of the best point with other values in some columns."""
    table = np.tile(best, (len(values), 1))
    table[:, columns] = values
    mean, sigma = (each[:, own.column].cpu().numpy() for each in own.predictor.smooth(table))
    return mean, sigma, own.space.box.contains(own.space.encode(table)).cpu().numpy()


def _draw_slice(ax: "Axes", own: Outcome, best: np.ndarray, column: int) -> None:
    grid = _grid(own, column, best)
    mean, sigma, is_allowed = _predict(own, best, [column], grid[:, None])
    if own.space.holds_text(column) or len(grid) <= _MOST_LABELS:
        ax.errorbar(grid, mean, Z_95 * sigma, fmt="o", color="C0", markerfacecolor="white")
        ax.scatter(grid[is_allowed], mean[is_allowed], color="C0", zorder=3)
    else:
        ax.fill_between(grid, mean - Z_95 * sigma, mean + Z_95 * sigma, color="C0", alpha=0.2)
        ax.plot(grid, mean, ":", color="C0")
        ax.plot(grid, np.where(is_allowed, mean, np.nan), color="C0")
    ax.scatter(best[column], mean[grid == best[column]], **_BEST)
    _label(ax, "x", own, column, grid)


def _label(ax: "Axes", side: str, own: Outcome, column: int, grid: np.ndarray) -> None:
    """Give one side of the axes a variable's name, its scale, and the names of its choices."""
    space = own.space
    axis = ax.xaxis if side == "x" else ax.yaxis
    axis.set_label_text(own.variable_names[column], parse_math=False)
    if space.axes[column].log:
        ax.set(**{f"{side}scale": "log"})
    if space.holds_text(column) or column in space.notations:
        ticks = grid[:: math.ceil(len(grid) / _MOST_LABELS)]
        labels = [str(space.value(column, tick)) for tick in ticks.tolist()]
        style: dict[str, Any] = {"rotation": 30, "ha": "right"} if side == "x" else {}
        axis.set_ticks(ticks, labels, parse_math=False, **style)
