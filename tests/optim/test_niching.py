import pytest
import torch
from botorch.optim import optimize_acqf

from botorch_ext.acquisition import NichingAcquisition
from botorch_ext.optim import gen_candidates_lbfgs, gen_candidates_niching, optimize_acqf_niching
from tests.helpers import Landscape, assert_close, rand, tensor, unit_box

HIMMELBLAU = Landscape(
    lambda x: -((x[..., 0] ** 2 + x[..., 1] - 11) ** 2) - (x[..., 0] + x[..., 1] ** 2 - 7) ** 2
)
OPTIMA = tensor([[3, 2], [-2.805118, 3.131312], [-3.779310, -3.283186], [3.584428, -1.848126]])
SQUARE = 10 * unit_box(2) - 5


def by_optimizer(acqf, bounds, q):
    return optimize_acqf_niching(acqf, bounds, q)[0]


def by_generator(acqf, bounds, q):
    settings = {"gen_candidates": gen_candidates_niching, "return_best_only": False}
    return optimize_acqf(acqf, bounds, 1, q, 64, **settings)[0].squeeze(1)


def by_wrapper(acqf, bounds, q):
    wrapped, settings = NichingAcquisition(acqf, bounds, q=q), {"sequential": True}
    return optimize_acqf(
        wrapped, bounds, q, 10, 256, gen_candidates=gen_candidates_lbfgs, **settings
    )[0]


every = pytest.mark.parametrize("find", [by_optimizer, by_generator, by_wrapper])


def miss(peaks, found):
    return torch.cdist(peaks, found).amin(1).max()


@every
def test_all_four_optima_of_himmelblau_are_found_in_19_of_20_seeds(find):
    hits = 0
    for seed in range(20):
        torch.manual_seed(seed)
        hits += miss(OPTIMA, find(HIMMELBLAU, SQUARE, 4)) < 1e-3
    assert hits >= 19


def test_the_evolution_strategy_finds_them_without_the_polish():
    found, _ = optimize_acqf_niching(HIMMELBLAU, SQUARE, 4, polish=False, seed=0)
    assert miss(OPTIMA, found) < 1e-2


def test_the_evolution_strategy_adapts_its_steps_and_uses_no_gradient():
    scales = tensor([1, 3, 10, 30, 100])
    valley = Landscape(lambda x: -((x.detach() - 0.4) * scales).square().sum(-1))
    found, _ = optimize_acqf_niching(valley, unit_box(5), 1, polish=False, seed=0)
    assert (found - 0.4).abs().max() < 1e-3


@pytest.mark.parametrize("polish", [False, True])
@pytest.mark.parametrize(("d", "q"), [(1, 5), (2, 4), (2, 9), (3, 6), (6, 3), (10, 4)])
def test_the_points_keep_the_radius_from_each_other_and_from_pending_ones(d, q, polish):
    waves = Landscape(lambda x: (25 * x).sin().sum(-1) - 8 * (x - 0.45).square().sum(-1))
    pending = torch.full((1, d), 0.1, dtype=torch.float64)
    X, _ = optimize_acqf_niching(waves, unit_box(d), q, polish=polish, X_pending=pending, seed=0)
    radius = d**0.5 / 2 / (q + 1) ** (1 / d)
    assert torch.pdist(torch.cat([X, pending])).min() >= radius - 1e-12


def bumps(centres, heights, width, log):
    def logs(x):
        distances = (x.unsqueeze(-2) - tensor(centres)).square().sum(-1)
        return (tensor(heights).log() - distances / (2 * width**2)).logsumexp(-1)

    return Landscape(logs if log else lambda x: logs(x).exp(), log)


@every
@pytest.mark.parametrize("log", [False, True])
def test_low_peaks_are_found_beside_high_ones(find, log):
    centres = [[0.2, 0.2], [0.75, 0.3], [0.4, 0.8]]
    assert (
        miss(tensor(centres), find(bumps(centres, [1e3, 1, 1e-3], 0.05, log), unit_box(2), 3))
        < 1e-3
    )


def test_a_peak_wins_over_a_higher_flank():
    broad, narrow = bumps([[0.3, 0.5]], [1.0], 0.3, False), bumps([[0.95, 0.9]], [0.1], 0.03, False)
    both = Landscape(lambda x: broad.function(x) + narrow.function(x))
    assert miss(tensor([[0.3, 0.5], [0.95, 0.9]]), by_optimizer(both, unit_box(2), 2)) < 0.01


@every
@pytest.mark.parametrize(
    "function", [lambda x: -(x - 0.5).square().sum(-1), lambda x: 0 * x[..., 0]]
)
def test_more_points_than_peaks_stay_apart(find, function):
    assert torch.pdist(find(Landscape(function), unit_box(2), 7)).min() > 0.1


def test_the_wrapper_is_smooth_and_leaves_the_criterion_alone_beyond_its_radius():
    wrapped = NichingAcquisition(HIMMELBLAU, SQUARE, radius=0.2, X_pending=OPTIMA[:1])
    points = 10 * rand(200, 1, 2) - 5
    far = (points[:, 0] - OPTIMA[0]).norm(dim=-1) > 2
    assert_close(wrapped(points[far]), HIMMELBLAU(points[far]), 0)
    assert wrapped(OPTIMA[:1]) < HIMMELBLAU(points).min()
    assert torch.autograd.gradcheck(wrapped, points[~far][:5].requires_grad_())


def test_a_batch_has_the_mean_value_of_its_points_given_those_before():
    batch = torch.cat([OPTIMA[:2], OPTIMA[:1] + 0.3])
    wrapped = NichingAcquisition(HIMMELBLAU, SQUARE, q=3)
    whole = wrapped(batch)
    values = []
    for i in range(3):
        wrapped.set_X_pending(batch[:i])
        values.append(wrapped(batch[i : i + 1]))
    assert values[2] < -100
    assert_close(whole, torch.stack(values).mean(0), 0.01)
