"""What a run has found."""

import html
from dataclasses import dataclass
from typing import TYPE_CHECKING

from botorch_ext.loop.showing.display import as_frame, as_text
from botorch_ext.loop.showing.findings import Findings

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, repr=False)
class Result(Findings):
    """The state of a run, in the user's own units and signs.

    Attributes:
        x: The best feasible point as `f` takes it, or None if there is none yet. It lies in the
            space, and all its outcomes were measured. With several objectives it is the point of
            the front that does best toward the target, or its centre. With `noisy=True`, or once a
            `Yvar` is told, the model chooses among the evaluated ones.
        fun: Its value: a float, or an array with one entry for each objective. If the model chose
            it, that is the model's prediction.
        X: Every evaluated point in the order told, as `ask` gives points.
        Y: Their `n x m` outcomes, with NaN for a failure and for what was not measured.
        pareto_X: The feasible points that no other dominates.
        pareto_Y: Their objectives. Under noise these, and `fun`, are estimates.
        failures: The failed evaluations.
        target_met: Whether a feasible point is at least as good as the target in every objective;
            None without a target.
        message: Why the run ended.
        maximize: The direction of each objective in Y. Any further columns are constraints.
        feasible: Whether any feasible point has been found.
        std: If the model chose x, the standard deviation of `fun`, in the same form. Else None.
        Yvar: The noise variances of Y, with NaN where unknown; None if none was told.
        names: Those of the variables, if they have any.
    """

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each evaluation, failed ones too. It needs the extra `pandas`.

        The columns are the variables by name, or x0, x1 and so on; the objectives y, or y0, y1 and
        so on; any constraints c0, c1 and so on; the variances that were told, as y_var and the
        like; and `error`, the reason for a failure. A name that a variable has gets a further "_".
        """
        return as_frame(self)

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        # The class keeps a notebook from reading dollar signs as mathematics.
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(as_text(self))}</pre>'
