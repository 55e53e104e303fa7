"""What a study has found: its runs as tables, as curves and as a short report."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from botorch_ext import _checks as check
from botorch_ext.study.runs import Run
from botorch_ext.study.statistics import LEAST_REGRET, library, log_differences, mean_ranks

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

Quantity = Literal["regret", "best"]

_ROUTES = {"lockstep": "in lockstep", "minimize": "through minimize", "external": "externally"}
# The median of n values lies within so many √n of the middle one, with a confidence of 95%.
_HALF_BAND = 0.98
_PANELS_IN_A_ROW = 3
_NUM_COLOURS = 10


class Results:
    """The runs of a study. Printing it says how each method was run.

    Attributes:
        runs: Every finished `Run`, by problem, method and seed.
        failures: For each (method, problem, seed) that raised, the traceback.
    """

    def __init__(self, runs: Sequence[Run], failures: Mapping[tuple[str, str, int], str]) -> None:
        self.runs = list(runs)
        self.failures = dict(failures)

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each evaluation.

        The columns are `method`, `problem`, `seed`, `evaluation` (from 1), `value` and `regret`.
        The value is the objective as observed, or with several objectives the hypervolume so far.
        """
        lengths = [len(run.Y) for run in self.runs]
        columns: dict[str, Any] = {
            name: np.repeat([vars(run)[name] for run in self.runs], lengths)
            for name in ("method", "problem", "seed")
        }
        each_runs = {
            "evaluation": [np.arange(1, n + 1) for n in lengths],
            "value": [run.Y[:, 0] if run.num_objectives == 1 else run.best for run in self.runs],
            "regret": [run.regret for run in self.runs],
        }
        columns |= {
            name: np.concatenate(parts or [np.zeros(0)]) for name, parts in each_runs.items()
        }
        return library("pandas").DataFrame(columns)

    def summary(self) -> "pandas.DataFrame":
        """A row for each run: `method`, `problem`, `seed`, and how it ended.

        The other columns are the final `best` and `regret`, `seconds` and `route`, as in `Run`.
        """
        columns = ["method", "problem", "seed", "best", "regret", "seconds", "route"]
        rows = [
            (
                run.method,
                run.problem,
                run.seed,
                run.best[-1],
                run.regret[-1],
                run.seconds,
                run.route,
            )
            for run in self.runs
        ]
        return library("pandas").DataFrame(rows, columns=columns)

    def ranks(
        self, against: str | None = None, *, over: Literal["runs", "problems"] = "runs"
    ) -> "pandas.DataFrame":
        """The methods' mean ranks at the end of the budget, with paired tests: see `mean_ranks`.

        A problem with no known optimum is ranked by the best values.
        """
        table = self.summary()
        losses = table["best"] * [-1 if run.is_maximised else 1 for run in self.runs]
        table["regret"] = table["regret"].fillna(losses)
        return mean_ranks(table, against, over=over)

    def differences(self, against: str) -> "pandas.DataFrame":
        """Each method's lead or lag in log₁₀ regret, with its error: see `log_differences`."""
        return log_differences(self.summary(), against)

    def curves(self, quantity: Quantity | None = None) -> "pandas.DataFrame":
        """The median over the seeds after each evaluation, and its 95% confidence interval.

        Args:
            quantity: "regret" or "best". By default the regret where the optimum is known.

        Returns:
            A table of `method`, `problem`, `evaluation`, `median`, `low` and `high`. A run that
            ended early keeps its last value.
        """
        pandas = library("pandas")
        tables = []
        for problem, by_method in self._by_problem().items():
            for method, runs in by_method.items():
                band = _band(runs, _quantity_for(runs[0], quantity))
                tables.append(pandas.DataFrame({"method": method, "problem": problem, **band}))
        return pandas.concat(tables, ignore_index=True)

    def plot(self, quantity: Quantity | None = None) -> "Figure":
        """A figure of `curves`, with a panel for each problem. Regret is on a log scale."""
        by_problem = self._by_problem()
        num_columns = min(len(by_problem), _PANELS_IN_A_ROW)
        num_rows = math.ceil(len(by_problem) / num_columns)
        size = 4 * num_columns + 2, 3.2 * num_rows
        figure = library("matplotlib.pyplot").figure(figsize=size, layout="constrained")
        methods = list(dict.fromkeys(run.method for run in self.runs))
        lines = {}
        for place, (problem, by_method) in enumerate(by_problem.items(), 1):
            ax = figure.add_subplot(num_rows, num_columns, place)
            for method, runs in by_method.items():
                lines[method] = _draw(ax, runs, quantity, methods.index(method))
            ax.set_title(problem, parse_math=False)
        legend = figure.legend(lines.values(), [" "] * len(lines), loc="outside right upper")
        legend.set_frame_on(False)
        # Set afterwards, since matplotlib would leave out a name that begins with an underscore.
        for text, method in zip(legend.get_texts(), lines, strict=True):
            text.set(text=method, parse_math=False)
        return figure

    def _by_problem(self) -> dict[str, dict[str, list[Run]]]:
        if not self.runs:
            raise ValueError("No run has finished, so there are no curves.")
        nested: dict[str, dict[str, list[Run]]] = {}
        for run in self.runs:
            nested.setdefault(run.problem, {}).setdefault(run.method, []).append(run)
        return nested

    def __repr__(self) -> str:
        problems = dict.fromkeys(run.problem for run in self.runs)
        counts: dict[str, Counter[str]] = {}
        for run in self.runs:
            counts.setdefault(run.method, Counter())[_ROUTES[run.route]] += 1
        for method, _, _ in self.failures:
            counts.setdefault(method, Counter())["failed"] += 1
        lines = [f"Results: {len(self.runs)} runs on {check.listed(problems, str) or 'no problem'}"]
        for method, own in counts.items():
            lines.append(f"  {method}: {', '.join(f'{n} {how}' for how, n in own.items())}")
        return "\n".join(lines)


def _quantity_for(run: Run, wanted: Quantity | None) -> Quantity:
    check.choice("quantity", wanted, (None, "regret", "best"))
    return wanted or ("best" if np.isnan(run.regret[-1]) else "regret")


def _band(runs: list[Run], quantity: Quantity) -> dict[str, np.ndarray]:
    """The median of the runs after each evaluation, and the two runs that bound it."""
    length = max(len(run.best) for run in runs)
    curves = [np.pad(vars(run)[quantity], (0, length - len(run.best)), "edge") for run in runs]
    ordered = np.sort(curves, 0)
    n = len(runs)
    outside = max(round(n / 2 - _HALF_BAND * math.sqrt(n)) - 1, 0)
    return {
        "evaluation": np.arange(1, length + 1),
        "median": np.median(ordered, 0),
        "low": ordered[outside],
        "high": ordered[-1 - outside],
    }


def _draw(ax: Any, runs: list[Run], wanted: Quantity | None, index: int) -> Any:
    """Draw one method's curve and band on one problem's panel, and return the line."""
    quantity = _quantity_for(runs[0], wanted)
    x, *curves = _band(runs, quantity).values()
    label = "best value" if runs[0].num_objectives == 1 else "hypervolume"
    if quantity == "regret":
        label = "regret" if runs[0].num_objectives == 1 else "gap in hypervolume"
        curves = [curve.clip(min=LEAST_REGRET) for curve in curves]
        ax.set_yscale("log")
    median, low, high = curves
    colour = f"C{index % _NUM_COLOURS}"
    (line,) = ax.plot(x, median, "-" if index < _NUM_COLOURS else "--", color=colour)
    ax.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
    ax.set(xlabel="evaluations", ylabel=label)
    return line
