import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

from botorch_ext import Optimizer, plot
from botorch_ext.acquisition import PIEI, LogMGFI
from tests.helpers import Landscape, data, gp, rand, tensor, unit_box

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def drawn(ax, label):
    return next(c for c in ax.collections if c.get_label() == label).get_offsets().tolist()


def test_convergence_follows_the_runs_direction_and_skips_failures():
    optimizer = Optimizer([(0, 1)], maximize=False)
    optimizer.tell(rand(4, 1), [3, None, 1, 2])
    ax = plot.convergence({"run": optimizer.result(), "plain": tensor([1, 0, 2])})
    assert [line.get_ydata().tolist() for line in ax.lines] == [[3, 3, 1, 1], [1, 1, 2]]
    assert plot.convergence(optimizer.result(), optimum=0.5).lines[0].get_ydata()[-1] == 0.5


@pytest.mark.parametrize("d", [1, 2])
def test_a_criterion_with_its_data_and_batch(d):
    (X, Y), batch, given = data(d=d), rand(3, d, seed=1), pyplot.subplots()[1]
    ax = plot.criterion(LogMGFI(gp(X, Y), Y.max(), 1.0), unit_box(d), batch, ax=given)
    assert ax is given
    for label, points in (("observed", X), ("batch", batch)):
        assert np.array(drawn(ax, label))[:, :d].tolist() == points.tolist()


def test_a_front_with_its_landmarks():
    marks = {"target": [2, 2], "ideal": [1, 3], "nadir": [2, 1], "references": [[3, 0], [2, 1]]}
    ax = plot.front(tensor([[1, 1], [2, 3], [3, 2]]), maximize=[False, True], **marks)
    assert drawn(ax, "front") == [[1, 1], [2, 3]] and drawn(ax, "Ideal") == [[1, 3]]
    assert ax.lines[-1].get_xydata().tolist() == marks["references"]


def test_the_pi_ei_front_falls():
    X, Y = data()
    ax = plot.pi_ei_front(PIEI(gp(X, Y), Y.max()), unit_box(2), rand(2, 2))
    assert (np.diff(ax.lines[0].get_ydata()) <= 0).all() and len(drawn(ax, "batch")) == 2


def test_what_cannot_be_drawn_is_refused():
    X, Y = data(d=3)
    for call in (
        lambda: plot.criterion(LogMGFI(gp(X, Y), 0, 1), unit_box(3)),
        lambda: plot.front(Y),
        lambda: plot.convergence(X),
    ):
        with pytest.raises(ValueError, match="must have"):
            call()


@pytest.mark.parametrize(
    ("offset", "label", "heights"),
    [
        (-0.75, "criterion", [0.75, 0.25, 0.0]),
        (0.5, "criterion", [0.5, 1.0, 1.25]),
        (-2.0, "criterion", [2.0, 1.5, 1.25]),
        (100.0, "criterion − its minimum", [0.0, 0.5, 0.75]),
    ],
)
def test_the_height_of_a_criterion_is_its_distance_from_zero(offset, label, heights):
    criterion = Landscape(lambda x: x[..., 0] + offset)
    criterion.model = gp(*data(d=1))
    ax = plot.criterion(criterion, unit_box(1))
    x, y = next(c for c in ax.collections if c.get_label() == label).get_paths()[0].vertices.T
    found = np.array([np.ptp(y[abs(x - place) < 0.0011]) for place in (0, 0.5, 0.75)])
    assert found / found.max() == pytest.approx(np.array(heights) / max(heights), abs=0.01)
    assert ax.get_ylim()[0] <= y.min()


def test_failures_are_marked_at_their_evaluations():
    optimizer = Optimizer([(0, 1)], maximize=False)
    optimizer.tell([[0.1], [0.2], [0.3], [0.4]], [3.0, None, 2.0, None])
    ax = plot.convergence(optimizer.result())
    assert [number for number, _ in drawn(ax, "failed")] == [2, 4]
    assert ax.get_ylim()[0] > 1.5
