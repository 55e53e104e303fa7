"""The tables, tests and plot of a study."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from botorch.test_functions import Branin, BraninCurrin
from scipy import stats

from botorch_ext import strategies as S
from botorch_ext import study

matplotlib.use("Agg")


def table_of(logs):
    """From `methods x problems x seeds` log₁₀ regrets."""
    index = pd.MultiIndex.from_product(
        [list("abc")[: len(logs)], list("pq")[: logs.shape[1]], range(logs.shape[2])],
        names=["method", "problem", "seed"],
    )
    return pd.DataFrame({"regret": 10 ** logs.ravel()}, index).reset_index()


def test_ranks_and_holms_correction_agree_with_scipy():
    logs = np.random.default_rng(0).normal([[[0.0]], [[0.6]], [[1.5]]], size=(3, 1, 32))
    ranks = study.mean_ranks(table_of(logs), "a")
    np.testing.assert_allclose(ranks.mean_rank, stats.rankdata(logs, axis=0).mean((1, 2)))
    raw = [stats.wilcoxon(*stats.rankdata(logs[[0, i]]).reshape(2, -1)).pvalue for i in (1, 2)]
    np.testing.assert_allclose(ranks.p_vs_a[1:], [raw[0], 2 * raw[1]])


def test_equal_methods_are_told_apart_no_more_often_than_the_level_says(monkeypatch):
    # statsmodels collects garbage at every call, which would take most of a minute here.
    monkeypatch.setattr("gc.collect", lambda: 0)
    rng = np.random.default_rng(0)
    tables = (table_of(rng.normal([[0], [6]], size=(3, 2, 30))) for _ in range(100))
    least = [np.nanmin(study.mean_ranks(table).filter(like="p_vs")) for table in tables]
    assert np.mean(np.less(least, 0.05)) <= 0.08


def test_log_differences_are_paired_and_pooled():
    logs = np.random.default_rng(0).normal(size=(2, 2, 20))
    found = study.log_differences(table_of(logs), "a").loc["b"]
    gaps = logs[1] - logs[0]
    np.testing.assert_allclose(found.difference, [*gaps.mean(1), gaps.mean()])
    errors = stats.sem(gaps, 1)
    np.testing.assert_allclose(found.standard_error, [*errors, np.hypot(*errors) / 2])


def test_the_table_the_curves_and_the_plot_agree():
    methods = {"_random$": S.RandomSearch(), "LHS": S.LatinHypercube()}
    problems = {"Branin": Branin(), "front": BraninCurrin()}
    results = study.compare(methods, problems, 8, 2, 4, seeds=9, progress=False)
    frame = results.to_frame()
    assert list(frame) == ["method", "problem", "seed", "evaluation", "value", "regret"]
    keys = ["method", "problem", "evaluation"]
    curves = results.curves().set_index(keys).sort_index()
    np.testing.assert_allclose(curves["median"], frame.groupby(keys).regret.median())
    assert ((curves.low <= curves["median"]) & (curves["median"] <= curves.high)).all()

    figure = results.plot()
    figure.canvas.draw()
    assert [ax.get_ylabel() for ax in figure.axes] == ["regret", "gap in hypervolume"]
    drawn = figure.axes[0].lines[1].get_ydata()
    np.testing.assert_allclose(drawn, curves.loc["LHS", "Branin"]["median"])
    with pytest.raises(ValueError, match="against"):
        results.ranks("EI")
