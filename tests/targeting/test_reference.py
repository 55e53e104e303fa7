import math

import pytest
import torch
from botorch.test_functions import DTLZ2, ZDT1

from botorch_ext.models import fit_gp, freeze
from botorch_ext.targeting import (
    front_center,
    ideal_and_nadir,
    line_uncertainty,
    moving_reference,
    simulate_fronts,
)
from botorch_ext.test_functions import ZDT3
from tests.helpers import assert_close, data, gp, rand, tensor, unit_box

STEPS = torch.linspace(0, 1, 1001, dtype=torch.float64)
LINE = torch.stack([STEPS, 1 - STEPS], 1)


def test_the_centre_of_zdt1_is_at_the_golden_section():
    front = torch.stack([STEPS, 1 - STEPS.sqrt()], 1)
    ideal, nadir = ideal_and_nadir(torch.cat([front, front + 0.5]), maximize=False)
    assert ideal.tolist() == [0, 0] and nadir.tolist() == [1, 1]
    assert_close(
        front_center(front, ideal, nadir, maximize=False), tensor([(3 - 5**0.5) / 2] * 2), 1e-3
    )


def test_a_front_with_a_gap_and_a_front_of_one_point():
    gapped = tensor([[0, 1], [0.3, 0.8], [0.9, 0.2], [1, 0]])
    assert_close(front_center(gapped, [1, 1], [0, 0]), tensor([0.55, 0.55]))
    lone = tensor([[2, 3], [1, 1]])
    ideal, nadir = ideal_and_nadir(lone)
    assert (
        ideal.tolist() == nadir.tolist() == moving_reference(lone, ideal, nadir).tolist() == [2, 3]
    )
    assert line_uncertainty(lone, ideal, nadir) == 0


def test_ideal_and_nadir_are_medians():
    ideal, nadir = ideal_and_nadir([LINE, LINE + 1, LINE[:501] + 100])
    assert ideal.tolist() == [2, 2] and nadir.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("target", "expected"),
    [
        ([0.9, 0.6], [0.6, 0.4]),
        ([0.4, 0.1], [0.6, 0.4]),
        ([1.5, 0.5], [0.75, 0.25]),
        (None, [0.5, 0.5]),
    ],
    ids=["too ambitious", "met", "beyond the ideal", "none"],
)
def test_the_reference_is_where_the_broken_line_crosses_the_front(target, expected):
    assert_close(moving_reference(LINE, [1, 1], [0, 0], target), tensor(expected), 1e-3)


def test_a_target_that_neither_dominates_nor_is_dominated():
    front = tensor([[0.2, 0.9], [0.8, 0.3]])
    # (0.8, 0.3) projects to (0.66, 0.495) on Nadir–target, and lies further from target–Ideal.
    assert_close(
        moving_reference(front, [1, 1], [0, 0], [0.7, 0.525]), tensor([0.656, 0.492]), 1e-3
    )


def test_the_reference_is_never_dominated_and_ignores_units_and_signs():
    for seed in range(200):
        m = 2 + seed % 4
        Y, target = rand(3 + seed % 9, m, seed=seed), rand(m, seed=seed + 999) if seed % 3 else None
        ideal, nadir = Y.amax(0) + 0.2 * rand(m, seed=seed + 1) - 0.05, Y.amin(0) - 0.1
        point = moving_reference(Y, ideal, nadir, target)
        assert not ((point <= Y).all(1) & (point < Y).any(1)).any()
        unit = tensor([1e9, -1e-9, 3, -1, 1][:m])
        others = (None if t is None else (t + 2) * unit for t in (Y, ideal, nadir, target))
        assert_close(moving_reference(*others, maximize=unit > 0) / unit - 2, point, 1e-6)


def test_line_uncertainty_of_a_normally_shifted_front_is_its_deviation_over_root_pi():
    shifts = 0.05 * torch.special.ndtri(STEPS[5::10])
    value = line_uncertainty([LINE[::2] + shift for shift in shifts], [1, 1], [0, 0])
    assert value == pytest.approx(0.05 / math.sqrt(math.pi), rel=0.02)


@pytest.mark.parametrize(
    ("problem", "grid", "ideal", "nadir"),
    [
        (ZDT1(2), (12, 5), [0, 0], [1, 1]),
        (ZDT3(2), (40, 4), [0, -0.773], [0.852, 1]),
        (DTLZ2(4, 3), (5, 5, 3, 3), [0, 0, 0], [1, 1, 1]),
    ],
)
def test_simulated_fronts_find_ends_that_lie_on_the_boundary(problem, grid, ideal, nadir):
    X = torch.cartesian_prod(*(torch.linspace(0, 1, n).double() for n in grid))
    model = freeze(fit_gp(X, problem(X), problem.bounds))
    found = ideal_and_nadir(
        simulate_fronts(model, problem.bounds, maximize=False, seed=0), maximize=False
    )
    assert_close(torch.stack(found), tensor([ideal, nadir]), rtol=0, atol=0.1)


def test_a_front_with_a_sharp_knee_keeps_its_ends():
    X = torch.cartesian_prod(torch.linspace(0, 1, 30), torch.linspace(0, 1, 4)).double()
    Y = torch.stack([X[:, 0] ** 8, (1 - X[:, 0]) ** 8], 1) + X[:, 1:]
    fronts = simulate_fronts(freeze(fit_gp(X, Y, unit_box(2))), unit_box(2), maximize=False, seed=0)
    _, nadir = ideal_and_nadir(fronts, maximize=False)
    assert (nadir > 0.1).all()


def test_simulation_works_on_an_unfrozen_model_and_follows_its_units():
    (X, Y), unit = data(60, m=2), tensor([1e6, -1e-6])
    plain = ideal_and_nadir(simulate_fronts(freeze(gp(X, Y)), unit_box(2), seed=0))
    fronts = simulate_fronts(gp(X, Y * unit), unit_box(2), maximize=[True, False], seed=0)
    scaled = ideal_and_nadir(fronts, maximize=[True, False])
    assert_close(torch.stack(scaled) / unit, torch.stack(plain), rtol=0, atol=0.15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ideal_and_nadir(LINE[:0]), "at least 1"),
        (lambda: ideal_and_nadir(LINE * math.nan), "finite"),
        (lambda: front_center(LINE, [0, 0], [1, 1]), "maximize"),
        (lambda: moving_reference(LINE, [1, 1], [0, 0], [1.0]), "target"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
