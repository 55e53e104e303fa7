"""What every acquisition function promises."""

import copy

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler

from botorch_ext.models import freeze
from botorch_ext.optim import gen_candidates_lbfgs
from tests.acquisition.cases import CASES
from tests.helpers import (
    Direct,
    assert_close,
    data,
    fully_bayesian,
    gp,
    rand,
    tensor,
    unit_box,
    value_and_grad,
)


def cases(condition=lambda case: True):
    chosen = [case for case in CASES if condition(case)]
    names = [f"{c.cls.__name__}{''.join(map(str, c.options.values()))}" for c in chosen]
    return pytest.mark.parametrize("case", chosen, ids=names)


both_forms = pytest.mark.parametrize("prepare", [freeze, lambda m: m], ids=["frozen", "unfrozen"])


def problem(case):
    X, Y = data(m=case.m)
    return X, Y, Y.quantile(0.7, 0), rand(5, case.q, 2, seed=1)


def optimise(acqf, q, **kwargs):
    torch.manual_seed(0)
    return optimize_acqf(acqf, unit_box(2), q, 4, 64, **kwargs)


@cases()
@both_forms
def test_one_value_comes_back_for_each_batch(case, prepare):
    X, Y, best, _ = problem(case)
    acqf, points = case(prepare(gp(X, Y)), best), rand(3, 4, case.q, 2)
    values = acqf(X=points)
    assert (values.shape, values.dtype) == ((3, 4), torch.float64)
    assert_close(acqf(points[1]), values[1])
    assert_close(acqf(points[1, 2]), values[1, 2:3])


@cases()
def test_frozen_and_unfrozen_agree_and_pass_gradcheck(case):
    X, Y, best, points = problem(case)
    model = gp(X, Y)
    acqf = case(freeze(model), best)
    assert_close(value_and_grad(acqf, points), value_and_grad(case(model, best), points), 1e-7)
    assert torch.autograd.gradcheck(acqf, points[:2].requires_grad_(), eps=1e-7, atol=1e-4)


@cases(lambda case: not case.sampled)
@pytest.mark.parametrize("maximize", [True, False])
def test_the_path_without_autograd_agrees_with_autograd(case, maximize):
    X, Y, best, points = problem(case)
    acqf = case(freeze(gp(X, Y)), best + 0.1 * rand(5, case.m), maximize=maximize)
    value, gradient = acqf.fused_objective()(points)
    assert_close((value.flatten(), gradient), value_and_grad(acqf, points), 1e-11)


@cases()
def test_minimising_is_maximising_the_negative_also_per_objective(case):
    X, Y, best, points = problem(case)
    signs = tensor([-1.0, 1.0][: case.m])
    flipped = case(gp(X, Y * signs), best * signs, maximize=[False, True] if case.m > 1 else False)
    assert_close(flipped(points), case(gp(X, Y), best)(points))


@cases()
def test_a_float32_model_gives_float32_and_is_left_alone(case):
    X, Y, best, points = problem(case)
    model = gp(X.float(), 4000 * Y.float())
    before = copy.deepcopy(model.state_dict())
    expected = case(gp(X, 4000 * Y), 4000 * best, unit=4000)(points)
    for source in (model, freeze(model)):
        acqf = case(source, 4000 * best, unit=4000)
        value, gradient = value_and_grad(
            acqf, torch.cat([points, X[:5, None].expand_as(points)]).float()
        )
        assert value.dtype == gradient.dtype == torch.float32
        assert gradient.isfinite().all()
        assert_close(value[:5].double(), expected, 1e-3, atol=1e-4 * expected.abs().max().item())
    assert_close(model.state_dict(), before, 0)


@cases()
def test_an_ensemble_is_averaged_over_its_members(case):
    X, Y, best, points = problem(case)

    def score(members):
        parts = [fully_bayesian(X, Y[:, [j]], members) for j in range(case.m)]
        acqf = case(parts[0] if case.m == 1 else ModelListGP(*parts), best + 0.1 * rand(5, case.m))
        return acqf(points).exp() if case.log else acqf(points)

    assert_close(score(slice(None)), sum(score(slice(i, i + 1)) for i in range(3)) / 3)


@cases()
def test_a_state_dict_carries_the_parameters_and_the_model(case):
    X, Y, best, points = problem(case)
    source, other = case(freeze(gp(X, Y)), best), case(freeze(gp(X, 2 * Y)), best + 1, unit=3.0)
    expected, _ = source(points), other(points)
    other.load_state_dict(source.state_dict())
    assert_close(other(points), expected, 0)


@cases()
def test_optimize_acqf_beats_a_sample_with_either_generator(case):
    X, Y, best, _ = problem(case)
    acqf = case(freeze(gp(X, Y)), best)
    bar = acqf(rand(200, case.q, 2)).quantile(0.98)
    for options in ({}, {"gen_candidates": gen_candidates_lbfgs}):
        point, value = optimise(acqf, case.q, **options)
        assert_close(acqf(point)[0], value)
        assert value >= bar


@cases()
def test_another_device_gives_the_same_values_and_gradients(case, device):
    X, Y, best, points = problem(case)
    model = freeze(gp(X, Y))
    expected = value_and_grad(case(model, best), points)
    actual = value_and_grad(case(copy.deepcopy(model).to(device), best), points.to(device))
    assert {t.device.type for t in actual} == {device.type}
    assert_close([t.cpu() for t in actual], list(expected), 1e-6)


@cases(lambda case: case.log)
@pytest.mark.parametrize("distance", [40, 1e4])
def test_log_forms_lead_the_optimizer_when_the_bar_is_out_of_reach(case, distance):
    X, Y, _, points = problem(case)
    acqf = case(freeze(gp(X, Y)), Y.amax(0) + distance * Y.std(0))
    value, gradient = value_and_grad(acqf, points)
    assert value.isfinite().all() and gradient.isfinite().all()
    assert (gradient.abs().amax((1, 2)) > 0).all()
    assert (gen_candidates_lbfgs(points, acqf, 0.0, 1.0)[1] > value).all()


@cases()
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_zero_sigma_gives_the_limit(case, dtype):
    points = tensor([[[-1.0, 0.0]], [[1.0, 0.0]], [[3.0, 0.0]]]).to(dtype)
    value, gradient = value_and_grad(case(Direct(case.m), 1.0), points)
    assert value.isfinite().all() and gradient.isfinite().all()
    plain = value.exp() if case.log else value
    is_probability = "t" in case.options or case.options.get("g") == 0
    at_best = case.limit / 2 / torch.e ** (2 * case.options.get("t", 0)) if is_probability else 0
    assert plain.tolist() == pytest.approx([0, at_best, case.limit], abs=1e-6)


@cases()
def test_the_bar_keeps_its_full_precision(case):
    points = tensor([[[0.75, 0.5]]])
    expected = case(Direct(case.m), 0.5)(points)
    shifted = points + tensor([1e9, 0])
    for best in (1e9 + 0.5, tensor([1e9 + 0.5] * case.m), tensor([[1e9 + 0.5] * case.m])):
        assert_close(case(Direct(case.m), best)(shifted), expected, 1e-6)
    assert_close(case(Direct(case.m), 10**9 + 1)(shifted + tensor([0.5, 0])), expected, 1e-6)


@cases()
@both_forms
def test_the_units_of_the_outcome_do_not_change_the_candidates(case, prepare):
    X, Y, best, points = problem(case)
    found = [
        gen_candidates_lbfgs(
            points[:2],
            case(prepare(gp(X, u * Y)), u * best, unit=u),
            0.0,
            1.0,
            options={"maxiter": 8},
        )[0]
        for u in (1.0, 1e9, 1e-9)
    ]
    assert_close(found[1:], [found[0]] * 2, 1e-5)


@cases()
def test_no_grad_and_other_defaults_make_no_difference(case):
    X, Y, best, points = problem(case)
    model = freeze(gp(X, Y))
    expected = gen_candidates_lbfgs(points, case(model, best), 0.0, 1.0, options={"maxiter": 5})
    torch.set_default_dtype(torch.float64)
    try:
        with torch.no_grad():
            actual = gen_candidates_lbfgs(points, case(model, best), 0, 1, options={"maxiter": 5})
    finally:
        torch.set_default_dtype(torch.float32)
    assert_close(actual, expected, 1e-4)


@cases(lambda case: not case.sampled)
def test_analytic_forms_refuse_batches_and_name_the_alternative(case):
    X, Y, best, _ = problem(case)
    acqf = case(gp(X, Y), best)
    for attempt in (
        lambda: acqf(rand(3, 2, 2)),
        lambda: acqf.set_X_pending(rand(1, 2)),
        lambda: optimise(acqf, 2, sequential=True),
    ):
        with pytest.raises(UnsupportedError, match=r"Use `(qLog|Niching)"):
            attempt()


@cases(lambda case: case.sampled)
def test_pending_points_count_as_part_of_the_batch(case):
    X, Y, best, points = problem(case)
    model, pending = freeze(gp(X, Y)), rand(2, 2, seed=4)
    together = torch.cat([points, pending.expand(5, 2, 2)], 1)
    assert_close(case(model, best, X_pending=pending)(points), case(model, best)(together))
    acqf = case(model, best, sampler=SobolQMCNormalSampler(torch.Size([16, 8]), seed=0))
    assert_close(acqf(points), case(model, best)(points))
    batch, _ = optimise(acqf, 3, sequential=True, gen_candidates=gen_candidates_lbfgs)
    assert torch.pdist(batch).min() > 1e-4
    assert acqf.X_pending is None


@cases()
def test_bad_parameters_are_refused_at_construction(case):
    model = Direct(case.m)
    with pytest.raises(ValueError, match=r"`(best_f|ref_point)`.*nan"):
        case(model, float("nan"))
    with pytest.raises(ValueError, match="`maximize`"):
        case(model, 0.0, maximize=[True] * 3)
    bad = {"t": [-0.1, torch.inf], "g": [-1, 1.5, 10**6], "w": [-0.1, 1.1]}
    for name in case.options:
        for value in bad[name]:
            with pytest.raises(ValueError, match=f"`{name}`"):
                case(model, 0.0, **{name: value})
    if case.m > 1:
        with pytest.raises(ValueError, match="each of the 2 objectives; got 3"):
            case(model, tensor([0.0] * 3))
