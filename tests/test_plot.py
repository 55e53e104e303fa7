import matplotlib
import numpy as np
import pytest
from botorch.acquisition import FixedFeatureAcquisitionFunction, LogExpectedImprovement
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize
from matplotlib import pyplot

from botorch_ext import Optimizer, plot, strategies
from botorch_ext.acquisition import PIEI, LogMGFI
from tests.helpers import Landscape, data, gp, newer, rand, tensor, unit_box

EnsembleMapSaasSingleTaskGP = newer("botorch.models.map_saas.EnsembleMapSaasSingleTaskGP")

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
    acqf = Landscape(lambda x: x[..., 0] + offset)
    acqf.model = gp(*data(d=1))
    ax = plot.criterion(acqf, unit_box(1))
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


def late_assay():
    optimizer = Optimizer([(0, 1)], maximize=True, constraints=1)
    optimizer.tell([[0.1], [0.5], [0.1]], [[9, None], [1, -1], [None, -1]])
    return optimizer.result()


def with_a_point_outside(**options):
    optimizer = Optimizer([(0, 1)], maximize=False, **options)
    optimizer.tell([[0.1], [0.1], [5], [0.6], [0.6], [0.9]], [1, 4, -9, 2, 2.2, 5])
    return optimizer


@pytest.mark.parametrize(
    "make",
    [
        late_assay,
        lambda: with_a_point_outside().result(),
        lambda: with_a_point_outside().result(fixed={0: 0.6}),
        lambda: with_a_point_outside(noisy=True).result(),
    ],
)
def test_the_convergence_curve_ends_at_the_results_value(make):
    result = make()
    assert plot.convergence(result).lines[0].get_ydata()[-1] == result.fun


def test_a_strategys_own_estimate_is_marked():
    result = with_a_point_outside(strategy=strategies.OCBA()).result()
    assert drawn(plot.convergence(result), "result") == [[6, result.fun]]


@pytest.mark.parametrize("noisy", [False, True])
def test_the_front_that_is_drawn_is_the_results(noisy):
    optimizer = Optimizer([(0, 1)], maximize=[True, True], noisy=noisy)
    optimizer.tell(
        [[0.1], [0.5], [5], [0.9], [0.1]], [[3, None], [2, 2], [9, 9], [1, 1], [None, 0]]
    )
    result = optimizer.result()
    assert sorted(drawn(plot.front(result), "front")) == sorted(result.pareto_Y.tolist())


@pytest.mark.parametrize("sign", [1, -1])
def test_the_gap_stays_0_once_the_optimum_is_passed(sign):
    Y = sign * tensor([-5, -1, 0.5, 2])
    ax = plot.convergence(Y, maximize=sign > 0, optimum=0.0)
    assert ax.lines[0].get_ydata().tolist() == [5, 1, 0, 0]


def test_labels_are_shown_as_they_were_written():
    ax = plot.convergence({"cost $5_$6": rand(5), "_baseline": rand(5)})
    plot.convergence({7: rand(5)}, ax=ax).figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "cost $5_$6",
        "_baseline",
        "7",
    ]


@pytest.mark.parametrize(
    "make",
    [
        lambda X, Y: SingleTaskGP(X, Y[:, :1], outcome_transform=Log()),
        lambda X, Y: SingleTaskGP(X, Y, input_transform=Normalize(1)).eval(),
        lambda X, Y: ModelListGP(SingleTaskGP(X, Y[:, :1]), SingleTaskGP(X[:3], Y[:3, 1:])),
        lambda X, Y: EnsembleMapSaasSingleTaskGP(X, Y[:, :1], num_taus=2),
    ],
)
def test_observed_dots_are_the_data(make):
    X, Y = rand(12, 1), 1 + rand(12, 2, seed=1)
    acqf = Landscape(lambda x: x[..., 0])
    acqf.model = make(X, Y)
    dots = drawn(plot.criterion(acqf, unit_box(1)), "observed")
    assert np.allclose(dots, np.column_stack([X, Y[:, 0]]))


def test_a_slice_has_the_free_columns_of_the_data_and_the_model_at_the_fixed_values():
    X, Y = data(d=4)
    model = gp(X, Y)
    plane = FixedFeatureAcquisitionFunction(LogMGFI(model, Y.max(), 1.0), 4, [0, 2], [0.5, 0.25])
    assert drawn(plot.criterion(plane, unit_box(2)), "observed") == X[:, [1, 3]].tolist()

    ax = plot.criterion(FixedFeatureAcquisitionFunction(plane, 2, [0], [0.75]), unit_box(1))
    assert np.allclose(drawn(ax, "observed"), np.column_stack([X[:, 3], Y]))
    end = model.posterior(tensor([[0.5, 0.75, 0.25, 1]])).mean.item()
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(end) and ax.get_xlabel() == "$x_{4}$"


@pytest.mark.parametrize("d", [2, 3])
def test_no_colour_takes_most_of_a_log_criterions_contours(d):
    X, Y = data(d=d)
    acqf = LogExpectedImprovement(gp(X, Y), Y.max() + 3)
    if d == 3:
        acqf = FixedFeatureAcquisitionFunction(acqf, 3, [0], [X[0, 0].item()])
    ax = plot.criterion(acqf, unit_box(2))
    ax.figure.canvas.draw()
    left, bottom, right, top = ax.bbox.extents.astype(int)
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1][bottom:top, left:right]
    _, counts = np.unique(pixels.reshape(-1, 4), axis=0, return_counts=True)
    assert counts.max() < 0.25 * counts.sum()
