"""Paired comparisons of methods, from a table with a row for each run."""

from itertools import combinations
from types import ModuleType
from typing import TYPE_CHECKING, Literal

import numpy as np
from scipy import stats

from botorch_ext import _checks as check

if TYPE_CHECKING:
    import pandas

# On a log scale, regrets below this count as equal.
LEAST_REGRET = 1e-8


def library(name: str) -> ModuleType:
    """Import one of the optional libraries that a study's tables and plot need."""
    return check.library(name, "study", "This")


def _side_by_side(
    table: "pandas.DataFrame", column: str, against: str | None
) -> "pandas.DataFrame":
    """A column for each method, and a row for each problem and seed that all have finished."""
    methods = list(dict.fromkeys(table["method"]))
    if against is not None:
        check.choice("against", against, methods)
    runs = table.pivot(index=["problem", "seed"], columns="method", values=column)
    runs = runs.loc[list(dict.fromkeys(table["problem"])), methods].dropna()
    if not len(runs):
        raise ValueError(f"There is no problem and seed for which every method has a `{column}`.")
    return runs


def mean_ranks(
    table: "pandas.DataFrame",
    against: str | None = None,
    *,
    over: Literal["runs", "problems"] = "runs",
    column: str = "regret",
) -> "pandas.DataFrame":
    """Each method's mean rank, with paired tests that are corrected for their number.

    The methods are ranked on each problem and seed, and 1 is best. Two are compared by Kornbrot's
    rank difference test: Wilcoxon's signed-rank test, after their results on each problem have been
    ranked together. So no problem's unit matters, and neither does any third method. The p-values
    are two-sided, with Holm's correction.

    Args:
        table: A row for each run, with `method`, `problem` and `seed`, as from `Results.summary`.
        against: The one method to test the others against. By default every pair is tested.
        over: "runs" asks whether two methods differ on these problems. "problems" takes each
            problem as one observation, and so asks whether they differ on problems like these.
        column: The figure to rank by, of which less is better.

    Returns:
        A row for each method, best first: `mean_rank`, and `p_vs_<name>` for each other method.
    """
    check.choice("over", over, ("runs", "problems"))
    runs = _side_by_side(table, column, against)
    result = runs.rank(axis=1).mean().sort_values(kind="stable").to_frame("mean_rank")
    methods = list(result.index)
    pairs = [pair for pair in combinations(methods, 2) if against is None or against in pair]
    if not pairs:
        return result

    raw = [_rank_difference_test(runs[list(pair)], over == "problems") for pair in pairs]
    corrected = library("statsmodels.stats.multitest").multipletests(raw, method="holm")[1]
    p_values = {frozenset(pair): p for pair, p in zip(pairs, corrected, strict=True)}
    for other in methods if against is None else [against]:
        result[f"p_vs_{other}"] = [p_values.get(frozenset([m, other]), np.nan) for m in methods]
    return result


def _rank_difference_test(pair: "pandas.DataFrame", by_problem: bool) -> float:
    differences: list[float] = []
    for _, runs in pair.groupby("problem"):
        ranks = stats.rankdata(runs.to_numpy()).reshape(-1, 2)
        own = (ranks[:, 0] - ranks[:, 1]) / len(ranks)
        differences += [own.mean()] if by_problem else own.tolist()
    return float(stats.wilcoxon(differences).pvalue) if any(differences) else 1.0


def log_differences(
    table: "pandas.DataFrame", against: str, *, least_regret: float = LEAST_REGRET
) -> "pandas.DataFrame":
    """How far each method's final log₁₀ regret is from that of one method, seed by seed.

    Args:
        table: As in `mean_ranks`. Problems with no known optimum are left out, as are seeds with
            which some method found no feasible point.
        against: The method that the others are measured from.
        least_regret: Smaller regrets count as this.

    Returns:
        For each method and problem, and for "all" problems pooled: the mean `difference`, which is
        negative where the method is ahead, and its `standard_error`.
    """
    pandas = library("pandas")
    finite = table.assign(regret=table["regret"].where(np.isfinite(table["regret"])))
    logs = np.log10(_side_by_side(finite, "regret", against).clip(lower=least_regret))
    rows = []
    for method in logs.columns.drop(against):
        by_problem = (logs[method] - logs[against]).groupby("problem", sort=False)
        means = by_problem.mean()
        errors = by_problem.sem()
        rows += [(method, problem, means[problem], errors[problem]) for problem in means.index]
        pooled_error = np.sqrt(errors.pow(2).sum(skipna=False)) / len(errors)
        rows.append((method, "all", means.mean(), pooled_error))
    columns = ["method", "problem", "difference", "standard_error"]
    return pandas.DataFrame(rows, columns=columns).set_index(columns[:2])
