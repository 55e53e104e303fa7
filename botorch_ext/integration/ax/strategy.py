"""Ax's default generation strategy, with this package's fit and search."""

from dataclasses import replace
from typing import Any

from ax.adapter.registry import Generators
from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
from ax.api.utils.structs import GenerationStrategyDispatchStruct
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generators.torch.botorch_modular.utils import ModelConfig
from botorch.acquisition import AcquisitionFunction

from botorch_ext import _checks as check
from botorch_ext.integration.ax.acquisition import SEED_OPTION, DropInAcquisition
from botorch_ext.integration.ax.fitting import DropInMarginalLogLikelihood


def generation_strategy(
    seed: int | None = None,
    *,
    botorch_acqf_class: type[AcquisitionFunction] | None = None,
    botorch_acqf_options: dict[str, Any] | None = None,
    **options: Any,
) -> GenerationStrategy:
    """What Ax would choose, for `Client.set_generation_strategy`, with a faster fit and search.

    The initial design, the transforms, the model and the acquisition function are Ax's. They are
    fitted and maximised as under `botorch_ext.accel`, but nothing else in the process is affected.

    Args:
        seed: Of the initial design and of each search. By default they follow the client's seed.
        botorch_acqf_class: An acquisition function of this package or of BoTorch, in place of Ax's
            choice.
        botorch_acqf_options: Its arguments, such as `{"t": 0.5}` for `qLogMGFI`.
        **options: Those of `Client.configure_generation_strategy`, such as `initialization_budget`.

    Example:
        >>> from ax import Client, RangeParameterConfig
        >>> from botorch_ext.integration.ax import generation_strategy
        >>> client = Client()
        >>> client.configure_experiment([RangeParameterConfig("x", (0, 1), "float")])
        >>> client.configure_optimization(objective="-loss")
        >>> client.set_generation_strategy(generation_strategy(seed=0))
        >>> len(client.get_next_trials(4))
        4
    """
    if seed is not None:
        seed = check.count("seed", seed, 0)
    if botorch_acqf_class is not None and not _is_criterion_class(botorch_acqf_class):
        raise TypeError(
            f"`botorch_acqf_class` must be a class such as `qLogMGFI`; got {botorch_acqf_class!r}."
        )
    settings: dict[str, Any] = {"initialization_random_seed": seed, **options}
    strategy = choose_generation_strategy(
        GenerationStrategyDispatchStruct(**settings), botorch_acqf_class=botorch_acqf_class
    )
    for node in strategy.nodes_by_name.values():
        for spec in node.generator_specs:
            if spec.generator_enum == Generators.BOTORCH_MODULAR:
                arguments = spec.generator_kwargs
                arguments["acquisition_class"] = DropInAcquisition
                arguments["acquisition_options"][SEED_OPTION] = seed
                arguments["botorch_acqf_options"] = dict(botorch_acqf_options or {})
                configs = arguments["surrogate_spec"].model_configs
                configs[:] = map(_with_our_fit, configs)
    return strategy


def _with_our_fit(config: ModelConfig) -> ModelConfig:
    return replace(config, mll_class=config.mll_class or DropInMarginalLogLikelihood)


def _is_criterion_class(thing: object) -> bool:
    return isinstance(thing, type) and issubclass(thing, AcquisitionFunction)
