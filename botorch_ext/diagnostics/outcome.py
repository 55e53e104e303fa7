"""One outcome of a run, with the model that all the diagnostics read."""

import numpy as np

from botorch_ext import _checks as check
from botorch_ext.loop import Optimizer
from botorch_ext.loop.outcomes import outcome_names
from botorch_ext.space.points import column_names

# With fewer, leaving one out leaves nothing to interpolate between.
_LEAST_POINTS = 3


class Outcome:
    """An outcome that has been measured often enough to be modelled, or else a `ValueError`.

    Args:
        which: Its position among the outcomes, or its column's name in `Result.to_frame`.

    Attributes:
        trials: Those that have the outcome and that the model was fitted to, in the order told.
        rows: Their positions in `Result.to_frame`.
        observed: Their values of the outcome.
    """

    def __init__(self, optimizer: Optimizer, which: int | str) -> None:
        if not isinstance(optimizer, Optimizer):
            raise TypeError(f"Diagnostics take an `Optimizer`; got {type(optimizer).__name__}.")
        run = optimizer._run
        self.space = run.space
        self.variable_names = column_names(run.space)
        problem = run.reporter.problem
        names = outcome_names(problem.num_objectives, problem.num_outcomes, self.variable_names)
        if isinstance(which, str):
            check.choice("outcome", which, names)
            which = names.index(which)
        self.column = check.count("outcome", which, 0, len(names) - 1)
        self.name = names[self.column]

        told = run.history.trials
        values = {row: trial.y[self.column] for row, trial in enumerate(told) if trial.y}
        measured = {row: value for row, value in values.items() if value is not None}
        num_points = len({tuple(told[row].x) for row in measured})
        if num_points < _LEAST_POINTS:
            raise ValueError(
                f"Diagnostics need results for {self.name!r} at {_LEAST_POINTS} or more different "
                f"points; there are {num_points}."
            )
        if len(set(measured.values())) == 1:
            raise ValueError(f"All results for {self.name!r} are equal, so no model explains any.")

        self.predictor = run.reporter.predictor(len(told))
        modelled = {trial.id for trial in self.predictor.trials}
        self.rows = [row for row in measured if told[row].id in modelled]
        self.trials = [told[row] for row in self.rows]
        self.observed = np.array([measured[row] for row in self.rows])

    def variable(self, name: int | str) -> int:
        """The column of a variable, which is given by its name or its position."""
        if isinstance(name, str):
            check.choice("variable", name, self.variable_names)
            return self.variable_names.index(name)
        return check.count("variable", name, 0, self.space.d - 1)
