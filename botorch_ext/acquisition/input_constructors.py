"""Input constructors, by which Ax builds each acquisition function from a model and its data.

BoTorch silently drops `objective`, `constraints` and `posterior_transform` for a constructor that
does not name them, so each one here names all three and refuses those that it cannot honour.
"""

from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.input_constructors import ACQF_INPUT_CONSTRUCTOR_REGISTRY, get_best_f_mc
from botorch.acquisition.multi_objective.objective import WeightedMCMultiOutputObjective
from botorch.acquisition.objective import GenericMCObjective, IdentityMCObjective
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from botorch_ext._botorch import points_for_transform, selected_outputs
from botorch_ext.acquisition import analytic, multiplied
from botorch_ext.acquisition.batch import q_improvement as batch
from botorch_ext.acquisition.batch import q_multiplied as batch_multiplied
from botorch_ext.acquisition.batch.q_hypervolume import qLogHypervolumeGain
from botorch_ext.acquisition.niching import NichingAcquisition
from botorch_ext.acquisition.vector import PIEI, qCriteriaHypervolume
from botorch_ext.models.gaussian.predictions import posterior_mean
from botorch_ext.numerics.regions.box import Box

Inputs = dict[str, Any]

# What Ax offers to every constructor. An acquisition function that has no use for one of these
# loses nothing.
_CONTEXT = ("training_data", "X_baseline", "bounds", "constraints_tuple", "ref_point")
# Ax's storage is told of these too, once it is imported.
REGISTERED: list[type] = []


def _register(build: Callable[..., Inputs], *classes: type, **defaults: Any) -> None:
    def construct(model: Model, training_data: Any = None, **given: Any) -> Inputs:
        given = {name: value for name, value in given.items() if value is not None}
        context = {name: given.pop(name, None) for name in _CONTEXT}
        return build(model, {**context, "training_data": training_data}, **{**defaults, **given})

    for cls in classes:
        ACQF_INPUT_CONSTRUCTOR_REGISTRY[cls] = construct
        REGISTERED.append(cls)


def _refuse(options: Inputs, instead: str, *names: str) -> None:
    for name in names:
        value = options.pop(name, None)
        if value is not None and not (isinstance(value, list | Tensor) and len(value) == 0):
            raise UnsupportedError(
                f"This acquisition function cannot take `{name}`. Use {instead}."
            )


def _observations(model: Model, context: Inputs) -> SupervisedDataset:
    """The model's outputs at the points that have been evaluated.

    Ax passes the data of all its metrics, but a model of those alone that are optimised or
    constrained. Where the two do not line up, the model's predictions stand in for the data.
    """
    data = context["training_data"]
    if data is None:
        raise ValueError("`training_data` is needed, unless `best_f` and any `scale` are given.")
    sets = list(data.values()) if isinstance(data, dict) else [data]
    X = sets[0].X
    is_block_design = all(torch.equal(dataset.X, X) for dataset in sets)
    if is_block_design and sum(dataset.Y.shape[-1] for dataset in sets) == model.num_outputs:
        Y = torch.cat([dataset.Y for dataset in sets], -1)
    else:
        X = X if context["X_baseline"] is None else context["X_baseline"]
        with torch.no_grad():
            Y = posterior_mean(model, X)
    features = [f"x{j}" for j in range(X.shape[-1])]
    outcomes = [f"y{j}" for j in range(Y.shape[-1])]
    return SupervisedDataset(X, Y, feature_names=features, outcome_names=outcomes)


def _best_f(model: Model, data: SupervisedDataset, options: Inputs) -> Tensor:
    # BoTorch's helper only maximises, so hand it the mirrored objective.
    sign = 1 if options.get("maximize", True) else -1
    objective = options.get("objective") or IdentityMCObjective()

    def mirrored(samples: Tensor, X: Tensor | None = None) -> Tensor:
        return sign * objective(samples, X=X)

    transform = options.get("posterior_transform")
    constraints = options.get("constraints")
    best = get_best_f_mc(data, GenericMCObjective(mirrored), transform, constraints, model)
    return sign * best.squeeze()


def _scale(data: SupervisedDataset, options: Inputs) -> float:
    """The standard deviation of the objective, or 1 if it has none."""
    Y = data.Y
    if (transform := options.get("posterior_transform")) is not None:
        Y = transform.evaluate(Y=Y, **points_for_transform(data.X)).view(len(Y), -1)
    objective = options.get("objective") or IdentityMCObjective()
    return float(objective(Y.unsqueeze(0), X=data.X).std().nan_to_num()) or 1.0


def _improvement(model: Model, context: Inputs, **options: Any) -> Inputs:
    if "best_f" not in options:
        options["best_f"] = _best_f(model, _observations(model, context), options)
    if "t" in options and "scale" not in options:
        options["scale"] = _scale(_observations(model, context), options)
    return {"model": model, **options}


def _analytic(model: Model, context: Inputs, **options: Any) -> Inputs:
    instead = "`qLogMGFI` or `qLogGeneralizedExpectedImprovement`"
    _refuse(options, instead, "objective", "constraints", "X_pending")
    return _improvement(model, context, **options)


def _multiplied(model: Model, context: Inputs, **options: Any) -> Inputs:
    _refuse(options, "an `objective`", "posterior_transform")
    if context["ref_point"] is None:
        raise ValueError("`ref_point` is needed; in Ax, give each objective a threshold.")
    return {"model": model, "ref_point": context["ref_point"], **options}


def _hypervolume(model: Model, context: Inputs, **options: Any) -> Inputs:
    X_baseline = context["X_baseline"]
    if X_baseline is None:
        X_baseline = _observations(model, context).X
    return _multiplied(model, context, X_baseline=X_baseline, **options)


def _analytic_multiplied(model: Model, context: Inputs, **options: Any) -> Inputs:
    inputs = _multiplied(model, context, **options)
    objective: Any = options.get("objective")
    # Ax states the objectives' directions as weights on all the outputs.
    weighted = type(objective) is WeightedMCMultiOutputObjective
    if weighted and len(objective.weights) == model.num_outputs:
        outputs = selected_outputs(objective)
        order = torch.arange(model.num_outputs) if outputs is None else outputs.argsort()
        weights = objective.weights[order]
        ref_point = torch.as_tensor(inputs["ref_point"], dtype=torch.float64, device=weights.device)
        inputs.update(ref_point=ref_point[order] / weights, maximize=weights > 0, objective=None)
    _refuse(inputs, "`qLogMultipliedExpectedImprovement`", "objective", "constraints", "X_pending")
    return inputs


def _niching(
    model: Model,
    context: Inputs,
    acqf_class: type[AcquisitionFunction] = analytic.LogGeneralizedExpectedImprovement,
    **options: Any,
) -> Inputs:
    """The inputs of `NichingAcquisition`. Other options go to `acqf_class`."""
    own: Inputs = {
        name: options.pop(name) for name in ("q", "radius", "X_pending") if name in options
    }
    inner = ACQF_INPUT_CONSTRUCTOR_REGISTRY[acqf_class](model=model, **context, **options)
    bounds = context["bounds"]
    if not isinstance(bounds, Tensor | Box):
        bounds = torch.tensor(bounds, dtype=torch.float64).T.to(next(model.buffers()).device)
    return {"acq_function": acqf_class(**inner), "bounds": bounds, **own}


def _front(
    model: Model, context: Inputs, X_pending: Tensor | None = None, **options: Any
) -> Inputs:
    return {"criteria": PIEI(**_analytic(model, context, **options)), "X_pending": X_pending}


_register(_analytic, analytic.MGFI, analytic.LogMGFI, t=1.0)
_register(
    _analytic,
    analytic.GeneralizedExpectedImprovement,
    analytic.LogGeneralizedExpectedImprovement,
    g=1,
)
_register(
    _analytic, analytic.WeightedExpectedImprovement, analytic.LogWeightedExpectedImprovement, w=0.5
)
_register(_improvement, batch.qLogMGFI, t=1.0)
_register(_improvement, batch.qLogGeneralizedExpectedImprovement, g=1)
_register(
    _analytic_multiplied,
    multiplied.MultipliedExpectedImprovement,
    multiplied.LogMultipliedExpectedImprovement,
)
_register(
    _multiplied,
    batch_multiplied.qMultipliedExpectedImprovement,
    batch_multiplied.qLogMultipliedExpectedImprovement,
    batch_multiplied.MultipliedqExpectedImprovement,
)
_register(_hypervolume, qLogHypervolumeGain)
_register(_niching, NichingAcquisition)
_register(_front, qCriteriaHypervolume)
