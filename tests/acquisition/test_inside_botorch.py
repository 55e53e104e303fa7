"""Our criteria in every wrapper, optimizer and kind of model that BoTorch has."""

import ast
import inspect
import pathlib

import botorch
import pytest
import torch
from botorch import acquisition as B
from botorch import optim as O
from botorch.acquisition.knowledge_gradient import ProjectedAcquisitionFunction
from botorch.acquisition.multi_step_lookahead import make_best_f
from botorch.acquisition.penalized import L2Penalty, PenalizedAcquisitionFunction
from botorch.acquisition.risk_measures import Expectation
from botorch.exceptions import UnsupportedError
from botorch.models import (
    GenericDeterministicModel,
    ModelList,
    MultiTaskGP,
    SingleTaskGP,
    SingleTaskVariationalGP,
)
from botorch.models.transforms import Log
from botorch.models.transforms.input import InputPerturbation
from botorch.optim.optimize import optimize_acqf_list
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.get_sampler import get_sampler

from botorch_ext import acquisition as A
from botorch_ext import optim
from botorch_ext.models import RandomForest, freeze
from tests.acquisition.cases import CASES, Case
from tests.helpers import assert_close, data, gp, newer, rand, tensor, unit_box, value_and_grad

MultiOutputAcquisitionFunctionWrapper = newer(
    "botorch.acquisition.multioutput_acquisition.MultiOutputAcquisitionFunctionWrapper"
)

BOX = unit_box(2)
GRID = torch.cartesian_prod(*[torch.linspace(0, 1, 5, dtype=torch.float64)] * 2)
HALF = tensor([0.5, 0.5])


class Composite(Case):
    """Criteria that are built from others, and take pending points."""

    def __call__(self, model, best):
        if self.cls is A.NichingAcquisition:
            return self.cls(A.MGFI(model, best.squeeze(), 1.0), BOX)
        return self.cls(A.PIEI(model, best.squeeze()))


ALL = [*CASES, Composite(A.NichingAcquisition), Composite(A.qCriteriaHypervolume, sampled=True)]


def build(case):
    X, Y = data(m=case.m)
    return case(freeze(gp(X, Y)), Y.quantile(0.7, 0))


class Prior(torch.nn.Module):
    def __init__(self, log):
        super().__init__()
        self.log = log

    def forward(self, X):
        return -X.sum(-1) if self.log else (-X.sum(-1)).exp()


def prior_guided(inner, X):
    weight = Prior(inner._log)
    expected = inner(X) + weight(X)[:, 0] if inner._log else inner(X) * weight(X)[:, 0]
    return B.PriorGuidedAcquisitionFunction(inner, weight, log=inner._log), expected


def proximal(inner, X):
    weight = (-2 * (X[:, 0] - data()[0][-1]).square().sum(-1)).exp()
    expected = torch.nn.functional.softplus(inner(X), beta=2.0) * weight
    return B.ProximalAcquisitionFunction(inner, HALF, beta=2.0), expected


def fixed_feature(inner, X):
    wrapped = B.FixedFeatureAcquisitionFunction(inner, 2, [0], [0.25])
    return lambda X: wrapped(X[..., 1:]), inner(X.index_fill(-1, torch.tensor(0), 0.25))


def penalized(inner, X):
    expected = inner(X) - 3 * (X[:, 0] - HALF).square().sum(-1)
    return PenalizedAcquisitionFunction(inner, L2Penalty(HALF), 3.0), expected


def stacked(inner, X):
    return MultiOutputAcquisitionFunctionWrapper([inner] * 2), inner(X).unsqueeze(-1).repeat(1, 2)


def projected(inner, X):
    return ProjectedAcquisitionFunction(inner, torch.square), inner(X.square())


WRAPPERS = {
    "ProjectedAcquisitionFunction": projected,
    "PriorGuidedAcquisitionFunction": prior_guided,
    "ProximalAcquisitionFunction": proximal,
    "FixedFeatureAcquisitionFunction": fixed_feature,
    "PenalizedAcquisitionFunction": penalized,
    "MultiOutputAcquisitionFunctionWrapper": stacked,
}


def homotopy():
    parameter = O.HomotopyParameter(torch.zeros(()), O.FixedHomotopySchedule([1.0]))
    return O.Homotopy([parameter])


SEARCH = {"num_restarts": 2, "raw_samples": 32, "options": {"maxiter": 5}}
OPTIMIZERS = {
    "optimize_acqf": lambda c, q: O.optimize_acqf(c, BOX, q, sequential=True, **SEARCH),
    "optimize_acqf_cyclic": lambda c, q: O.optimize_acqf_cyclic(
        c, BOX, q, cyclic_options={"maxiter": 2}, **SEARCH
    ),
    "optimize_acqf_list": lambda c, q: optimize_acqf_list([c] * q, BOX, **SEARCH),
    "optimize_acqf_mixed": lambda c, q: O.optimize_acqf_mixed(
        c, BOX, q, fixed_features_list=[{0: 0.25}, {0: 0.75}], **SEARCH
    ),
    "optimize_acqf_discrete": lambda c, q: O.optimize_acqf_discrete(c, q, GRID),
    "optimize_acqf_discrete_local_search": lambda c, q: O.optimize_acqf_discrete_local_search(
        c, [GRID[:5, 1]] * 2, q, num_restarts=2, raw_samples=32
    ),
    "optimize_acqf_homotopy": lambda c, q: O.optimize_acqf_homotopy(
        c, BOX, q, homotopy=homotopy(), final_options=SEARCH["options"], **SEARCH
    ),
    "optimize_acqf_mixed_alternating": lambda c, q: O.optimize_acqf_mixed_alternating(
        c,
        BOX,
        {0: GRID[:5, 1].tolist()},
        q=q,
        num_restarts=2,
        raw_samples=32,
        options={"maxiter_alternating": 2, "maxiter_continuous": 5},
    ),
}


def definitions(package):
    for path in pathlib.Path(inspect.getfile(package)).parent.rglob("*.py"):
        yield from ast.parse(path.read_text()).body


def test_the_tables_hold_all_that_botorch_has():
    def takes_criterion(cls):
        methods = [node for node in cls.body if getattr(node, "name", "") == "__init__"]
        hints = [ast.unparse(a.annotation) for m in methods for a in m.args.args if a.annotation]
        return any(hint in ("AcquisitionFunction", "list[AcquisitionFunction]") for hint in hints)

    classes = [node for node in definitions(botorch.acquisition) if isinstance(node, ast.ClassDef)]
    assert {cls.name for cls in classes if takes_criterion(cls)} == set(WRAPPERS)
    names = {getattr(node, "name", "") for node in definitions(botorch.optim)}
    assert {name for name in names if name.startswith("optimize_acqf")} == set(OPTIMIZERS)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("host", WRAPPERS | OPTIMIZERS)
@pytest.mark.parametrize("case", ALL, ids=lambda case: case.cls.__name__)
def test_each_criterion_keeps_its_meaning_in_each_wrapper_and_optimizer(case, host):
    acqf, X = build(case), rand(6, 1, 2, seed=1)
    if host in WRAPPERS:
        wrapped, expected = WRAPPERS[host](acqf, X)
        assert_close(wrapped(X), expected)
        return
    point, value = OPTIMIZERS[host](acqf, 1)
    assert_close(value.view(1), acqf(point))
    assert value >= acqf(GRID.unsqueeze(1)).median()
    if case.sampled or case.cls is A.NichingAcquisition:
        batch, _ = OPTIMIZERS[host](acqf, 2)
        assert batch.shape == (2, 2) and torch.pdist(batch) > 1e-4
    else:
        with pytest.raises(UnsupportedError, match=case.cls.__name__):
            OPTIMIZERS[host](acqf, 2)


def many_draws():
    return {"sampler": SobolQMCNormalSampler(torch.Size([4096]), seed=0)}


@pytest.mark.parametrize("options", [{}, {"constraints": [lambda samples: samples[..., 0] - 1]}])
def test_a_prior_weights_each_point_of_a_batch_as_in_qlogei(options):
    model = gp(*data())
    ours = A.qLogGeneralizedExpectedImprovement(model, -0.5, 1, **many_draws(), **options)
    theirs = B.qLogExpectedImprovement(model, -0.5, **many_draws(), **options)
    values = [
        B.PriorGuidedAcquisitionFunction(inner, Prior(True), True, 2.0, X_pending=rand(1, 2))(
            rand(5, 2, 2, seed=1)
        )
        for inner in (ours, theirs)
    ]
    assert_close(*values, rtol=0, atol=0.03)


@pytest.mark.parametrize("case", [c for c in CASES if c.sampled and c.m == 1])
@pytest.mark.parametrize("maximize", [True, False])
def test_a_prior_of_no_weight_changes_nothing_however_far_out_the_bar_is(case, maximize):
    for best in (0.5, 30.0 if maximize else -30.0):
        acqf, X = case(gp(*data()), best, maximize=maximize), rand(4, 3, 2, seed=1)
        wrapped = B.PriorGuidedAcquisitionFunction(acqf, Prior(True), True, 0.0)
        assert_close(value_and_grad(wrapped, X), value_and_grad(acqf, X), 1e-7)


def test_pending_points_pass_through_the_fixed_feature_wrapper():
    single, choices = A.LogMGFI(gp(*data()), 1.0, 1.0), GRID[:5, 1:]
    with pytest.raises(UnsupportedError, match="LogMGFI"):
        O.optimize_acqf_discrete(B.FixedFeatureAcquisitionFunction(single, 2, [0], [0]), 2, choices)
    wrapped = B.FixedFeatureAcquisitionFunction(A.NichingAcquisition(single, BOX), 2, [0], [0])
    batch, _ = O.optimize_acqf_discrete(wrapped, 2, choices, unique=False)
    assert torch.pdist(batch) > 0.2


def test_our_optimizers_take_wrapped_criteria():
    model, pending = freeze(gp(*data())), tensor([[0.25, 0.1], [0.9, 0.9]])
    batch_form = A.qLogMGFI(model, 1.0, 1.0, X_pending=pending)
    singles = [A.LogMGFI(model, 1.0, t) for t in (0.0, 3.0)]

    def fixed(acqf):
        if isinstance(acqf, list):
            return list(map(fixed, acqf))
        return B.FixedFeatureAcquisitionFunction(acqf, 2, [0], [0.25])

    for optimize, acqf in (
        (optim.optimize_acqf_greedy, batch_form),
        (optim.optimize_acqf_niching, singles[0]),
        (optim.optimize_acqf_higa, singles),
        (optim.optimize_acqf_moi, singles),
    ):
        _, actual = optimize(fixed(acqf), BOX[:, 1:], 2, seed=0)
        _, expected = optimize(acqf, BOX, 2, fixed_features={0: 0.25}, seed=0)
        assert_close(actual.max(), expected.max(), 0.02)
    assert torch.equal(batch_form.X_pending, pending)
    near = B.ProximalAcquisitionFunction(A.MGFI(model, 1.0, 1.0), HALF)
    assert optim.optimize_acqf_niching(near, BOX, 2)[1][0] >= near(GRID.unsqueeze(1)).max()
    for refused in (near, fixed(singles[0]), B.qKnowledgeGradient(gp(*data()), 2)):
        with pytest.raises(UnsupportedError, match=r"Proximal|LogMGFI|qKnowledgeGradient"):
            optim.optimize_acqf_greedy(refused, BOX[:, : 2 - hasattr(refused, "values")], 2)


def multi_task():
    X, Y = data()
    return MultiTaskGP(torch.cat([X, X[:, :1].round()], 1), Y, -1, output_tasks=[0])


MODELS = {
    "deterministic": lambda: GenericDeterministicModel(lambda x: 2 * x[..., :1]),
    "forest": lambda: RandomForest(*data(), trees=8),
    "multi-task": multi_task,
    "variational": lambda: SingleTaskVariationalGP(*data()),
    "log outcome": lambda: SingleTaskGP(data()[0], data()[1].exp(), outcome_transform=Log()),
    "list": lambda: ModelList(gp(*data())),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_on_other_models_order_1_is_botorchs_ei(make):
    model, X = make().eval(), rand(5, 2, 2, seed=1)
    ours = A.GeneralizedExpectedImprovement(model, 0.5, 1)
    assert_close(ours(X[:, :1]), B.ExpectedImprovement(model, 0.5)(X[:, :1]), 1e-6)
    sampler = get_sampler(model.posterior(X), torch.Size([4096]), seed=0)
    batch_form = A.qLogGeneralizedExpectedImprovement(model, 0.5, 1, sampler=sampler)
    assert_close(batch_form(X).exp(), B.qExpectedImprovement(model, 0.5, sampler)(X), 0.02)
    _, value = optim.optimize_acqf_greedy(batch_form, BOX, 2, 2, 32, seed=0)
    assert value >= batch_form(X).median()


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.cls.__name__)
def test_a_deterministic_model_gives_the_limit(case):
    model = GenericDeterministicModel(lambda x: x.repeat_interleave(case.m, -1), case.m)
    value, gradient = value_and_grad(
        case(model, 1.0, sampler=None) if case.sampled else case(model, 1.0), tensor([[[3.0]]])
    )
    assert (value.exp() if case.log else value).item() == pytest.approx(case.limit)
    assert gradient.isfinite().all()


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.cls.__name__)
def test_every_perturbation_counts_or_the_model_is_refused(case):
    (X, Y), shifts, points = data(m=case.m), 0.3 * rand(3, 2, seed=2), rand(4, 1, 2, seed=1)
    acqf = case(gp(X, Y, input_transform=InputPerturbation(shifts)), 1.0)
    if not case.sampled:
        with pytest.raises(UnsupportedError, match="3 rows for each point"):
            acqf(points)
        return
    if case.m > 1:
        # As for qEHVI, BoTorch's own objective asks for a risk measure.
        with pytest.raises(RuntimeError, match="one-to-many input transform"):
            acqf(points)
        return
    assert_close(acqf(points), case(gp(X, Y), 1.0)(points + shifts))
    batch, value = optim.optimize_acqf_greedy(acqf, BOX, 2, 2, 32, seed=0)
    assert value >= acqf(rand(20, 2, 2)).median() and batch.shape == (2, 2)


def test_a_risk_measure_is_an_objective():
    model = gp(*data(), input_transform=InputPerturbation(0.3 * rand(3, 2, seed=2)))
    options, X = {"objective": Expectation(3), **many_draws()}, rand(4, 2, 2, seed=1)
    ours = A.qLogGeneralizedExpectedImprovement(model, 0.0, 1, **options)
    assert_close(ours(X).exp(), B.qExpectedImprovement(model, 0.0, **options)(X), 1e-3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "cls", [A.GeneralizedExpectedImprovement, A.LogGeneralizedExpectedImprovement]
)
def test_a_look_ahead_tree_has_the_values_and_gradients_of_botorchs_ei(cls):
    def tree(stage, **parameters):
        def arguments(model, X):
            best_f = make_best_f(model, X)["best_f"]
            # BoTorch's analytic criteria broadcast it against an axis of outputs.
            return {"best_f": best_f.unsqueeze(-1) if stage is peer else best_f, **parameters}

        sampler = SobolQMCNormalSampler(torch.Size([4]), seed=0)
        return B.qMultiStepLookahead(
            model, [1], samplers=[sampler], valfunc_cls=[stage] * 2, valfunc_argfacs=[arguments] * 2
        )

    model, X = gp(*data(5), outcome_transform=None), rand(3, 5, 2, seed=1)
    peer = B.LogExpectedImprovement if cls._log else B.ExpectedImprovement
    assert_close(value_and_grad(tree(cls, g=1), X), value_and_grad(tree(peer), X), 1e-6)
