"""The report of a study: mean ranks with their tests, and convergence curves."""

from pathlib import Path

import numpy as np
import pandas as pd
import scikit_posthocs
from scipy import stats

from benchmarks.common import table
from benchmarks.studies.protocols import Study

# Regrets below this count as equal in a plot.
LEAST_REGRET = 1e-8
# With fewer problems than this, the blocks of the tests are runs.
ENOUGH_PROBLEMS = 10


def final_regrets(study: Study, results: pd.DataFrame) -> pd.DataFrame:
    """A row for each run that every method has finished, and a column for each method."""
    runs = results.pivot_table("regret", ["problem", "run"], "method").dropna()
    return runs[[method for method in study.methods if method in runs]]


def report(title: str, study: Study, path: Path) -> None:
    """One table for the study's problems, and one for each control."""
    results = pd.read_csv(path)
    is_control = results.problem.isin(study.controls)
    rank(title, final_regrets(study, results[~is_control]))
    for name, rows in results[is_control].groupby("problem"):
        rank(f"{title}, {name}", final_regrets(study, rows))


def rank(title: str, runs: pd.DataFrame) -> None:
    """Ranks are taken within each run."""
    if runs.shape[1] < 3 or len(runs) < 2:
        return
    ranks = runs.rank(axis=1)
    if (runs.nunique(axis=1) == 1).all():
        print(f"\n{title}: all methods tie in all {len(runs)} runs")
        return
    medians = runs.groupby("problem").median()
    blocks = ranks.groupby("problem").mean() if len(medians) >= ENOUGH_PROBLEMS else ranks
    overall = stats.friedmanchisquare(*blocks.to_numpy().T).pvalue
    pairwise = scikit_posthocs.posthoc_conover_friedman(
        blocks.reset_index(drop=True), p_adjust="holm"
    )
    first = runs.columns[0]

    def row(method: str) -> list:
        wins = f"{(medians[first] < medians[method]).sum()} of {len(medians)}"
        against = ["", ""] if method == first else [wins, f"{pairwise[first][method]:.2g}"]
        return [method, ranks[method].mean(), *against]

    header = ["method", "mean rank", f"problems where {first} is better", "p"]
    caption = f"{title}: {len(runs)} runs of each method, Friedman's p = {overall:.2g}"
    table(caption, header, map(row, ranks.mean().sort_values().index))


def plot(study: Study, path: Path, image: Path) -> None:
    """The regret as a share of the initial design's, over the budget; geometric means of runs."""
    import matplotlib.pyplot as plt

    results = pd.read_csv(path).dropna()
    results = results[~results.problem.isin(study.controls)]
    finished = final_regrets(study, results).index
    results = results.set_index(["problem", "run"]).loc[finished]
    curves = {}
    for method, rows in results.groupby("method"):
        regrets = np.array([curve.split() for curve in rows.curve], dtype=float)
        logs = np.log(regrets.clip(min=LEAST_REGRET))
        curves[method] = np.exp((logs - logs[:, :1]).mean(0))

    figure, ax = plt.subplots(figsize=(7.5, 4), layout="constrained")
    # The legend has the order in which the curves end.
    for i, method in enumerate(sorted(curves, key=lambda name: -curves[name][-1])):
        spent = np.linspace(0, 100, len(curves[method]))
        ax.semilogy(spent, curves[method], "-" if i < 10 else "--", label=method)
    ax.set(xlabel="budget after the initial design (%)", ylabel="regret / initial design's regret")
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(image, dpi=110)
