"""The states of BoTorch's criteria that the readers recognise.

Every attribute of a criterion must be listed here. So one that a subclass or a later BoTorch adds,
or a known one with a value of another kind, costs the closed form and never the answer.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.sampling import IIDNormalSampler, ListSampler, SobolQMCNormalSampler
from botorch.utils.safe_math import fatmax, logmeanexp, smooth_amax

from botorch_ext._botorch import is_log
from botorch_ext.accel.internals import OF_EVERY_MODULE, attributes_of
from botorch_ext.acquisition.outcomes import Obstacle

# The closed forms have no smoothing. They stand for criteria that smooth by no more than this,
# which is the largest of BoTorch's defaults.
_MOST_SMOOTHING = 1.001e-2

# What the readers read, and so take with any value that they do not refuse themselves.
_READ = """
    model posterior_transform maximize best_f beta objective objective_index constraints
    _constraints ref_point cell_lower_bounds cell_upper_bounds X_pending X_baseline _X_baseline
    _full_X_baseline _X_baseline_and_pending incremental incremental_nehvi cache_pending _max_iep
"""
# What is derived from those, or only says how BoTorch computes the same quantity.
_DERIVED = """
    con_lower con_upper con_both con_lower_inds con_upper_inds con_both_inds prune_baseline
    marginalize_dim _cache_root q_in q_out q_subset_indices base_sampler baseline_samples
    baseline_obj _baseline_L _baseline_best_f alpha p_class p_kwargs partitioning
    _batch_sample_shape _prev_nehvi _initial_hvs
"""
_ANY_VALUE = frozenset((_READ + _DERIVED).split())


def is_narrow(width: Any) -> bool:
    """Whether a smoothing is no wider than BoTorch's defaults."""
    return not (torch.as_tensor(width) > _MOST_SMOOTHING).any()


def _is_tail(fat: Any) -> bool:
    """None says that a constraint's callable returns a probability."""
    flags = fat if isinstance(fat, list) else [fat]
    return all(isinstance(flag, bool) for flag in flags)


def _draws_normally(sampler: Any) -> bool:
    if type(sampler) is ListSampler:
        return all(map(_draws_normally, sampler.samplers))
    return sampler is None or type(sampler) in (IIDNormalSampler, SobolQMCNormalSampler)


def _is_one_of(functions: tuple[Callable, ...], reduction: Any) -> bool:
    if type(reduction) is not partial or reduction.args or reduction.func not in functions:
        return False
    keywords = reduction.keywords
    return keywords.keys() <= {"dim", "tau"} and is_narrow(keywords.get("tau", 0.0))


def _checks(criterion: AcquisitionFunction) -> dict[str, Callable[[Any], bool]]:
    """For each other known attribute, whether a value is one that the readers assume."""
    means = (logmeanexp,) if is_log(criterion) else (torch.mean,)
    maxima = (fatmax, smooth_amax) if is_log(criterion) else (torch.amax,)
    return {
        "sampler": _draws_normally,
        "_sample_reduction": partial(_is_one_of, means),
        "_q_reduction": partial(_is_one_of, maxima),
        **dict.fromkeys(["fat", "_fat"], _is_tail),
        **dict.fromkeys(["tau_max", "tau_relu", "eta", "_eta"], is_narrow),
    }


def is_known_attribute(criterion: AcquisitionFunction, name: str) -> bool:
    """Whether one of the criteria that the readers take may hold something of this name."""
    return name in _ANY_VALUE or name in _checks(criterion) or name in OF_EVERY_MODULE


def check_state(criterion: AcquisitionFunction) -> None:
    """Raise an `Obstacle` unless every attribute is known, and has a value that is understood."""
    checks = _checks(criterion)
    attributes = attributes_of(criterion)
    if not (attributes.get("constraints") or attributes.get("_constraints")):
        attributes.pop("_eta", None)
    for name in sorted(attributes.keys() - _ANY_VALUE, reverse=True):
        if name not in checks:
            raise Obstacle(f"the attribute `{name}` is not known")
        if not checks[name](attributes[name]):
            raise Obstacle(f"`{name.lstrip('_')}` is not as the closed form assumes")
