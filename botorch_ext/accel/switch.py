"""All the patching: putting our functions in place of BoTorch's, and putting those back."""

import functools
import inspect
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import botorch
from botorch import fit
from botorch.acquisition import max_value_entropy_search
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.generation import MaxPosteriorSampling
from botorch.optim import optimize
from botorch.utils import sampling

from botorch_ext._versions import optional_module
from botorch_ext.accel.drop_in.optimizers import (
    optimize_acqf,
    optimize_acqf_discrete,
    optimize_acqf_discrete_local_search,
    optimize_acqf_list,
    optimize_acqf_mixed,
    optimize_acqf_mixed_alternating,
)
from botorch_ext.accel.fallback import FallBack, accounted, check_defaults, is_within_a_call
from botorch_ext.accel.fitting.fit import fit_gpytorch_mll
from botorch_ext.accel.hypervolume import construct
from botorch_ext.accel.report import Report, collecting
from botorch_ext.accel.sampling import (
    optimize_posterior_samples,
    sample_best,
    sample_maxima,
    sample_polytope,
)

# The versions of BoTorch with which the patches of its insides have been tested.
TESTED_VERSIONS = ("0.18.1",)

# Each of ours, and where BoTorch defines the function of that name.
_FUNCTIONS: dict[Callable[..., Any], ModuleType] = {
    fit_gpytorch_mll: fit,
    optimize_acqf: optimize,
    optimize_acqf_mixed: optimize,
    optimize_acqf_discrete: optimize,
    optimize_acqf_list: optimize,
    optimize_acqf_discrete_local_search: optimize,
    optimize_acqf_mixed_alternating: optional_module("botorch.optim.optimize_mixed"),
    optimize_posterior_samples: sampling,
    sample_polytope: sampling,
}
# What is replaced only where BoTorch keeps it, and ours, which gets the original first.
_ATTRIBUTES: dict[tuple[Any, str], Callable[..., Any]] = {
    (qLogNoisyExpectedHypervolumeImprovement, "__init__"): construct,
    (MaxPosteriorSampling, "forward"): sample_best,
    (max_value_entropy_search, "_sample_max_value_Gumbel"): sample_maxima,
}


@dataclass
class _State:
    """The callers that want the switch on.

    Attributes:
        is_installed: For the whole process.
        is_on_loan: Only for `profile`'s blocks, of which `num_profiles` are open.
        packages: How many `only_within` blocks are open for each.
        namespaces: Those that are no module's, such as a notebook's.
    """

    is_installed: bool = False
    is_on_loan: bool = False
    num_profiles: int = 0
    packages: Counter[str] = field(default_factory=Counter)
    namespaces: list[dict[str, Any]] = field(default_factory=list)


_state = _State()
_lock = threading.RLock()
_is_on_here: ContextVar[bool] = ContextVar("is_on_here", default=False)


def install() -> None:
    """Accelerate BoTorch's fit, optimizers and qLogNEHVI, in every thread of this process.

    Its functions are replaced wherever a module has them, whether that is imported before or after.

    Example:
        >>> from botorch_ext import accel
        >>> accel.install()
        >>> accel.enabled()
        True
        >>> accel.uninstall()
    """
    with _lock:
        _state.is_installed = True
        _state.is_on_loan = False
        _rebind()


def uninstall() -> None:
    """Put back everything that `install` has replaced.

    Example:
        >>> from botorch_ext import accel
        >>> accel.uninstall()
        >>> accel.enabled()
        False
    """
    with _lock:
        _state.is_installed = False
        _state.is_on_loan = False
        _rebind()


def enabled() -> bool:
    """Whether the switch is on.

    Example:
        >>> from botorch_ext import accel
        >>> with accel.profile():
        ...     accel.enabled()
        True
    """
    return _state.is_installed


@contextmanager
def profile() -> Iterator[Report]:
    """Report the calls that any thread makes within the block. The switch is on for it.

    Example:
        >>> import torch
        >>> from botorch import fit
        >>> from botorch.models import SingleTaskGP
        >>> from gpytorch.mlls import ExactMarginalLogLikelihood
        >>> from botorch_ext import accel
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> model = SingleTaskGP(X, X.sin().sum(-1, keepdim=True))
        >>> with accel.profile() as report:
        ...     mll = fit.fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        >>> [(row.function, row.route, row.calls) for row in report.rows]
        [('fit_gpytorch_mll', 'fused', 1)]
    """
    with _lock:
        if not _state.is_installed:
            install()
            _state.is_on_loan = True
        _state.num_profiles += 1
    try:
        with collecting(Report(left_out())) as report:
            yield report
    finally:
        with _lock:
            _state.num_profiles -= 1
            if _state.is_on_loan and not _state.num_profiles:
                uninstall()


@contextmanager
def only_within(package: str) -> Iterator[None]:
    """The switch for what one package calls, in this block and thread. Others see no change."""
    with _lock:
        _state.packages[package] += 1
        _rebind(package)
    token = _is_on_here.set(True)
    try:
        yield
    finally:
        _is_on_here.reset(token)
        with _lock:
            _state.packages[package] -= 1
            _rebind(package)


def load_ipython_extension(ipython: Any) -> None:
    """Turn the switch on, for `%load_ext botorch_ext.accel`."""
    _state.namespaces.append(ipython.user_ns)
    install()


def unload_ipython_extension(ipython: Any) -> None:
    """Turn the switch off, for `%unload_ext botorch_ext.accel`."""
    uninstall()
    _state.namespaces.clear()


def _replacement(original: Callable[..., Any], ours: Callable[..., Any]) -> Callable[..., Any]:
    """A function that calls ours while the switch is on, and is pickled under BoTorch's name."""

    @functools.wraps(original)
    def replacement(*args: Any, **kwargs: Any) -> Any:
        is_on = (_state.is_installed or _is_on_here.get()) and not is_within_a_call()
        return ours(*args, **kwargs) if is_on else original(*args, **kwargs)

    vars(replacement)["__signature__"] = inspect.signature(original)
    return replacement


def _parameters(function: Callable[..., Any]) -> list[tuple[str, Any, Any]]:
    parameters = inspect.signature(function).parameters.values()
    return [(parameter.name, parameter.kind, parameter.default) for parameter in parameters]


@dataclass(frozen=True)
class _Patch:
    """One of BoTorch's functions or constructors, and what takes its place."""

    name: str
    original: Callable[..., Any]
    replacement: Callable[..., Any]
    is_understood: bool


def _function_patch(ours: Callable[..., Any], original: Callable[..., Any]) -> _Patch:
    """The patch is understood if BoTorch's function has all our parameters, as we have them."""
    own = _parameters(ours)
    theirs = _parameters(original)
    is_understood = [parameter for parameter in theirs if parameter in own] == own
    taking_all = ours if theirs == own else _with_further_parameters(ours, original)
    return _Patch(ours.__name__, original, _replacement(original, taking_all), is_understood)


def _with_further_parameters(
    ours: Callable[..., Any], original: Callable[..., Any]
) -> Callable[..., Any]:
    """Ours for the calls that leave BoTorch's further parameters alone, and else the original."""
    signature = inspect.signature(original)
    own = inspect.signature(ours)

    def function(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind(*args, **kwargs).arguments
        try:
            check_defaults(signature, given, own.parameters)
        except FallBack as reason:
            with accounted(ours.__name__) as attempt:
                attempt.leave_to_botorch(reason)
                attempt.took("BoTorch")
                return original(*args, **kwargs)
        known = inspect.BoundArguments(own, given)
        return ours(*known.args, **known.kwargs)

    return function


def _attribute_patch(owner: Any, name: str, ours: Callable[..., Any]) -> _Patch:
    original = vars(owner)[name]
    return _Patch(name, original, _replacement(original, functools.partial(ours, original)), True)


_FUNCTION_PATCHES = [
    _function_patch(ours, vars(home)[ours.__name__])
    for ours, home in _FUNCTIONS.items()
    if ours.__name__ in vars(home)
]
# A name that the installed BoTorch lacks has nothing to replace.
_ATTRIBUTE_PATCHES = {
    owner: _attribute_patch(owner, name, ours)
    for (owner, name), ours in _ATTRIBUTES.items()
    if name in vars(owner)
}


def left_out() -> list[str]:
    """A sentence for each patch that the installed version of BoTorch does not get."""
    version = botorch.__version__
    notes = [
        f"{patch.name} is left to BoTorch: its arguments in version {version} are not known."
        for patch in _FUNCTION_PATCHES
        if not patch.is_understood
    ]
    if version not in TESTED_VERSIONS:
        what = "Building qLogNEHVI, and `MaxPosteriorSampling`,"
        notes.append(f"{what} are left to BoTorch: version {version} is not tested.")
    return notes


def _rebind(package: str | None = None) -> None:
    """Bring all bindings in line with the state, or only the attributes and one package's."""
    patches = [patch for patch in _FUNCTION_PATCHES if patch.is_understood]
    forward = {id(patch.original): patch.replacement for patch in patches}
    back = {id(patch.replacement): patch.original for patch in patches}
    for owner, namespace in _namespaces(package):
        swaps = forward if _state.is_installed or _state.packages[owner] else back
        if not swaps.keys().isdisjoint(map(id, list(namespace.values()))):
            found = {name: value for name, value in namespace.copy().items() if id(value) in swaps}
            namespace.update({name: swaps[id(value)] for name, value in found.items()})

    is_wanted = _state.is_installed or _state.packages.total() > 0
    is_patched = is_wanted and botorch.__version__ in TESTED_VERSIONS
    for holder, patch in _ATTRIBUTE_PATCHES.items():
        # What somebody else has put there stays.
        if vars(holder)[patch.name] in (patch.original, patch.replacement):
            chosen = patch.replacement if is_patched else patch.original
            setattr(holder, patch.name, chosen)


def _namespaces(package: str | None) -> Iterator[tuple[str, dict[str, Any]]]:
    """The globals of each module, with the name of its package."""
    for name, module in sys.modules.copy().items():
        owner = name.partition(".")[0]
        if package in (None, owner) and issubclass(type(module), ModuleType):
            # `vars` would make a lazily loaded module load.
            yield owner, object.__getattribute__(module, "__dict__")
    if package is None:
        yield from (("", namespace) for namespace in _state.namespaces)
