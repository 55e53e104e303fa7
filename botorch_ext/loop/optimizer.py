"""The ask/tell interface."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from botorch.exceptions import InputDataWarning
from botorch.models.model import Model
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.loop.definition import Definition
from botorch_ext.loop.history import Label
from botorch_ext.loop.outcomes import (
    check_same_rows,
    is_blank_result,
    list_results,
    outcome_names,
    read_outcome,
    read_variances,
)
from botorch_ext.loop.result import Result
from botorch_ext.loop.run import Run
from botorch_ext.loop.summary import Reporter
from botorch_ext.space.choices import label
from botorch_ext.space.conversion import Space
from botorch_ext.space.points import (
    check_has_logs,
    column_names,
    in_order,
    is_blank,
    is_one_point,
    read_fixed,
    read_table,
    row_labels,
)
from botorch_ext.strategies import Strategy
from botorch_ext.strategies.surrogates import ModelFactory

# So many rows without results in one `tell` look like a sheet whose other rows are yet to be run.
_MANY_UNRUN_ROWS = 3


def _warn_of_unrun_rows(labels: list[Any]) -> None:
    if len(labels) >= _MANY_UNRUN_ROWS:
        warnings.warn(
            f"{len(labels)} rows have inputs and no results (rows {check.listed(labels)}). They "
            "count as failed evaluations, and are not proposed again. If they have not been run, "
            "`retract` them, and from now on tell only the others, such as "
            "`sheet.dropna(subset=outcome_columns, how='all')`.",
            InputDataWarning,
            stacklevel=3,
        )


def _read_label(source: Any) -> Label | None:
    """A source's label as the journal holds it."""
    if source is None:
        return None
    if np.ndim(source) and not isinstance(source, tuple):
        raise ValueError(
            "`source` must be one label for all these results. Tell each source's in a call of "
            f"its own; got a {type(source).__name__}."
        )
    if isinstance(source, float) and not math.isfinite(source):
        raise ValueError(f"`source` must be a label, or None for this campaign; got {source}.")
    written = label(source)
    return written if isinstance(written, Label) else repr(source)


class Optimizer:
    """Ask for points, evaluate them however you like, and tell the results in any order.

    Args:
        space: A `2 x d` tensor, a `Box`, scipy's `Bounds`, a list of `(low, high)` tuples, a
            dict from name to `Real`, `Integer`, `Ordinal` or `Categorical`, or a `Pool`.
        maximize: A bool, or one for each objective.
        strategy: By default `Auto` for one objective and `Targeted` for several.
        target: The outcomes to reach, in their own units and signs.
        constraints: How many of the outcomes, counted from the last, are constraints that are
            feasible up to 0. `maximize` and `target` cover the objectives only.
        noisy: Whether running a point again may give another result. The search then allows for
            that, and the result is the model's choice and not the luckiest draw.
        input_constraints: `Linear` and `AtMost` constraints between the variables, SciPy's
            `LinearConstraint` and `NonlinearConstraint`, or functions of one point that return True
            where it is allowed. Every point that is proposed meets them.
        n_init: The size of the Latin hypercube that starts the run. Points told beforehand count
            toward it. By default d + 4 for d variables other than categories, and at most a third
            of the budget.
        budget: How many evaluations are planned, for schedules. It is not enforced.
        seed: The same seed and the same results give the same points.
        journal: A file that records every ask and tell. If it exists the run resumes, and points
            that were asked but never told are offered again first.
        device: Where the model lives. By default where `space` does.
        model_factory: A function of (X, Y, bounds) that returns a fitted BoTorch model. It sees
            log-scaled variables as their logs and categories as their positions, with any
            descriptors as further columns. If it has a parameter `Yvar`, that gets any noise
            variances that were told, with NaN for the rest.
        tolerance: For one objective, in its units: `converged` is True while the model gives a 95%
            chance that no point is better than the result by more than this.

    Example:
        >>> from botorch_ext import Optimizer
        >>> optimizer = Optimizer([(0, 1)] * 2, maximize=True, seed=0)
        >>> for _ in range(3):
        ...     X = optimizer.ask(3)
        ...     optimizer.tell(X, X.sin().sum(-1))
        >>> optimizer.result().X.shape
        torch.Size([9, 2])
    """

    def __init__(
        self,
        space: Any,
        *,
        maximize: bool | Sequence[bool],
        strategy: Strategy | None = None,
        target: float | Sequence[float] | Tensor | None = None,
        constraints: int = 0,
        noisy: bool = False,
        input_constraints: Any = (),
        n_init: int | None = None,
        budget: int | None = None,
        seed: int | None = None,
        journal: str | os.PathLike[str] | None = None,
        device: torch.device | str | None = None,
        model_factory: ModelFactory | None = None,
        tolerance: float | None = None,
    ) -> None:
        definition = Definition(
            maximize=maximize,
            strategy=strategy,
            target=target,
            constraints=constraints,
            noisy=noisy,
            tolerance=tolerance,
        )
        self._run = Run(Space(space, device, input_constraints), definition, budget, model_factory)
        self._run.open(journal, seed, n_init)

    def ask(self, q: int = 1, fixed: Mapping[Any, Any] | None = None) -> Any:
        """The next q points: a `q x d` tensor, or a list of dicts for a named space.

        They count as pending until told. Fewer come back when a discrete space runs out.

        Args:
            q: How many.
            fixed: Values that these points must have, by name, or by column in a space with no
                names. It is for what cannot be chosen today, such as the lot of a material. The
                other variables are optimised for them: the value to beat is the best that is
                attainable with these values, whatever was reached with others.
        """
        space = self._run.space
        q, held = check.batch_size(q), read_fixed(space, fixed)
        self._run.slips.warn(may_wait=True, stacklevel=2)
        return space.points(self._run.ask(q, held))

    def tell(self, X: Any, Y: Any, Yvar: Any = None, *, source: Any = None) -> None:
        """Record results. If the call raises, nothing is recorded, in memory or in the journal.

        Args:
            X: One point or n of them, asked for or not, as lists, arrays, tensors, dicts or a
                DataFrame. A pending point may come back rounded. One outside the space informs the
                model, with a warning. A row with neither inputs nor results is skipped.
            Y: n numbers, or `n x m`, read by position unless the columns have just the names that
                `Result.to_frame` gives them. NaN, None, an empty cell or a masked entry is an
                outcome that was not measured. A result with no finite number, or an exception,
                is a failed evaluation.
            Yvar: The variance of the noise in Y: one number, or one for each of Y's, with NaN or
                None where it is unknown. From then on the run is `noisy`.
            source: A label, if the results are not this campaign's but those of an earlier one, a
                simulator or a cheaper assay. They have the same outcomes, in any units. They inform
                the model as far as they prove to be correlated, and shorten the initial design.
                They are no part of the result or the budget, and their points may be proposed.
        """
        run = self._run
        source = _read_label(source)
        former = run.space.copy_of_former()
        table = read_table(run.space, X, former=former)
        results = self._results_for(X, Y, len(table))
        check_same_rows(X, Yvar, "Yvar")
        labels = row_labels(X, len(table))
        outcomes = [
            read_outcome(result, f" in row {label!r}")
            for result, label in zip(results, labels, strict=True)
        ]
        for i in np.flatnonzero(is_blank(table)):
            if not is_blank_result(results[i]):
                raise ValueError(
                    f"`X` has no value for {column_names(run.space)[0]!r} or any other input in "
                    f"row {labels[i]!r}, which has a result. Fill in its cells, or drop the row."
                )

        m = next((len(outcome.y) for outcome in outcomes if outcome.y is not None), None)
        Yvar = None if m is None else self._outcomes_in_order(Yvar, "Yvar", "_var")
        variances = read_variances(Yvar, len(table), m or 1)
        kept = np.flatnonzero(~is_blank(table))
        unrun = [i for i in kept if outcomes[i].y is None and is_blank_result(results[i])]
        _warn_of_unrun_rows([labels[i] for i in unrun])
        outcomes, variances = [outcomes[i] for i in kept], [variances[i] for i in kept]
        run.tell(table[kept], outcomes, variances, former, source)

    def _results_for(self, X: Any, Y: Any, n: int) -> list[Any]:
        """One entry of Y for each of the n points of X."""
        results = list_results(self._outcomes_in_order(Y, "Y"))
        check_same_rows(X, Y)
        is_flat = n == 1 < len(results)
        if is_flat and (is_one_point(self._run.space, X) or len(results) == self._num_outcomes):
            # These are the outcomes of one point.
            results = [results]
        if len(results) != n:
            raise ValueError(f"`X` has {n} points but `Y` has {len(results)} results.")
        return results

    @property
    def _num_outcomes(self) -> int:
        return self._run.history.num_outcomes or self._run.definition.expected_outcomes

    def _outcomes_in_order(self, table: Any, argument: str, suffix: str = "") -> Any:
        """A table with the columns of `Result.to_frame`, in their order."""
        if not (check.is_pandas(table, "DataFrame") or check.is_pandas(table, "Series")):
            return table
        m = table.shape[-1]
        objectives = m - self._run.strategy.constraints
        names = outcome_names(objectives, m, column_names(self._run.space))
        return in_order(table, [name + suffix for name in names], argument)

    def retract(self, rows: Any, *, source: Any = None) -> None:
        """Withdraw results, such as one that was mistyped or came from a faulty instrument.

        They leave the result and the model, and later rows move up. Their points may be told or
        proposed again. The journal keeps them, with a record that they were withdrawn.

        Args:
            rows: One position in `result().to_frame()` or several, or a bool for each of its rows.
                A Series of bools is aligned by its index, and so may be sorted or filtered.
            source: The label of a source, to withdraw rows of `result(source=source)`.
        """
        source = self._known_label(source)
        trials = self._run.history.of_source(source).trials
        self._run.retract(check.positions("rows", rows, len(trials)), source)

    def _known_label(self, source: Any) -> Label | None:
        source = _read_label(source)
        if source is not None and source not in self._run.history.sources:
            raise ValueError(f"`source` must be one of {self.sources}; got {source!r}.")
        return source

    def abandon(self, X: Any) -> None:
        """Give up pending points that will not be run.

        They are no failures, and the model learns nothing from them. They are not proposed again,
        though points close to them may be.

        Args:
            X: One point or several, as in `tell`.
        """
        table = read_table(self._run.space, X)
        self._run.abandon(table[~is_blank(table)])

    def predict(self, X: Any) -> tuple[Tensor, Tensor]:
        """What a model of the results so far expects, without the noise of an observation.

        Failed evaluations are left out of it. Predicting changes none of the run's points.

        Args:
            X: One point or n of them, as in `tell`. They may lie outside the bounds.

        Returns:
            The means and the standard deviations, `n x m`, in the outcomes' own units and signs.
            They are NaN for a blank row, and for an outcome that has never been measured.
        """
        run = self._run
        table = read_table(run.space, X)
        check_has_logs(run.space, table)
        predictor = run.reporter.predictor(len(run.history.trials))
        mean, std = predictor(np.where(np.isnan(table), run.space.limits[0], table))
        blank = torch.from_numpy(is_blank(table)).to(mean.device).unsqueeze(1)
        return mean.masked_fill(blank, math.nan), std.masked_fill(blank, math.nan)

    def result(self, fixed: Mapping[Any, Any] | None = None, *, source: Any = None) -> Result:
        """The best point and everything told so far.

        Args:
            fixed: Values as in `ask`. The best point and the front are then chosen among the
                evaluated points that have them. `X` and `Y` still hold every result.
            source: The label of a source, to get its results in place of this campaign's.
        """
        run = self._run
        reporter = run.reporter
        message = f"{len(run.history.trials)} evaluations so far."
        if (source := self._known_label(source)) is not None:
            reporter = Reporter(run.history.sources[source], run.definition, reporter.factory)
            message = f"{len(reporter.history.trials)} results of the source {source!r}."
        else:
            run.slips.warn(may_wait=False, stacklevel=2)
            if not fixed and (is_met := run.stopping_rule.message()):
                message += f" {is_met}"
        return reporter.summary(message, fixed=read_fixed(run.space, fixed)).result()

    @property
    def sources(self) -> list[Label]:
        """The labels of the sources. One that is no string or number is given by its `repr`."""
        return list(self._run.history.sources)

    @property
    def model(self) -> Model:
        """The BoTorch model behind `predict`, frozen where it can be.

        It takes points as a `model_factory` does, and has an output for each outcome, in that
        outcome's own sign. Outcomes of extreme magnitude are scaled down or up first. The widening
        that `predict` gives its standard deviations is not part of it.
        """
        run = self._run
        return run.reporter.predictor(len(run.history.trials)).model

    @property
    def pending(self) -> Any:
        """The points that were asked for and not yet told."""
        return self._run.space.points(list(self._run.history.pending.values()))

    @property
    def converged(self) -> bool:
        """Whether the results meet the `tolerance`, or the last `ask` met the strategy's own rule.

        `ask` goes on giving points all the same.
        """
        return self._run.converged or self._run.stopping_rule.message() is not None

    def close(self) -> None:
        """Release the journal. Leaving a `with` block, or dropping the optimizer, does the same."""
        self._run.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
