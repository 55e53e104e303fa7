"""The classes and modules that only some of the supported versions of BoTorch and GPyTorch have.

Where the installed version lacks one, an empty class takes its place. No object of the user's is an
instance of that, so the code that handles the class is simply never reached.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING, Any

from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from torch import Tensor


def optional_module(name: str) -> Any:
    """The module of that name; or if there is none, an empty one."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        return ModuleType(name)


def optional_class(module: str, name: str, base: type = object) -> Any:
    """The class of that name in a module; or if there is none, a new subclass of `base`."""
    found = getattr(optional_module(module), name, None)
    return found or type(name, (base,), {"__module__": __name__})


def is_installed(cls: type) -> bool:
    """Whether one of these classes is the installed version's own, and no empty one."""
    return cls.__module__ != __name__


class _WithoutPendingPoints(AcquisitionFunction):
    """The base of the multi-output acquisition functions, before BoTorch 0.15 gave them one."""

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Refuse, as BoTorch's class does."""
        raise UnsupportedError("A multi-output acquisition function takes no pending points.")


if TYPE_CHECKING:
    from botorch.acquisition import multioutput_acquisition
    from botorch.models import deterministic, map_saas
    from botorch.models.kernels import positive_index
    from gpytorch import likelihoods

    MultiOutputAcquisitionFunction = multioutput_acquisition.MultiOutputAcquisitionFunction
    MultiOutputAcquisitionFunctionWrapper = (
        multioutput_acquisition.MultiOutputAcquisitionFunctionWrapper
    )
    MatheronPathModel = deterministic.MatheronPathModel
    PositiveIndexKernel = positive_index.PositiveIndexKernel
    EnsembleMapSaasSingleTaskGP = map_saas.EnsembleMapSaasSingleTaskGP
    HadamardGaussianLikelihood = likelihoods.HadamardGaussianLikelihood
else:
    _MULTI_OUTPUT = "botorch.acquisition.multioutput_acquisition"
    MultiOutputAcquisitionFunction = optional_class(
        _MULTI_OUTPUT, "MultiOutputAcquisitionFunction", _WithoutPendingPoints
    )
    MultiOutputAcquisitionFunctionWrapper = optional_class(
        _MULTI_OUTPUT, "MultiOutputAcquisitionFunctionWrapper"
    )
    MatheronPathModel = optional_class("botorch.models.deterministic", "MatheronPathModel")
    PositiveIndexKernel = optional_class(
        "botorch.models.kernels.positive_index", "PositiveIndexKernel"
    )
    EnsembleMapSaasSingleTaskGP = optional_class(
        "botorch.models.map_saas", "EnsembleMapSaasSingleTaskGP", SingleTaskGP
    )
    HadamardGaussianLikelihood = optional_class(
        "gpytorch.likelihoods", "HadamardGaussianLikelihood"
    )
