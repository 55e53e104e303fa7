"""`freeze`, and its choice between the fused and the cached tier."""

from botorch.exceptions import UnsupportedError
from botorch.models.model import Model

from botorch_ext.models.frozen.cached.cached_gp import CachedGP, verify
from botorch_ext.models.frozen.contract import FrozenPosterior, refuse
from botorch_ext.models.frozen.fused_gp import FrozenGP
from botorch_ext.models.frozen.reader import read_fused
from botorch_ext.numerics.autodiff import no_grad_allowing_autograd


def freeze(model: Model) -> FrozenGP | CachedGP:
    """A BoTorch model with the posterior of a fitted exact GP, but faster.

    The *fused* tier, the fastest, has hand-written gradients. It covers `SingleTaskGP` with any
    outputs and batch shape, and `ModelListGP`; RBF and Matérn kernels with or without
    `ScaleKernel`; learned or fixed noise; constant or zero mean; `Normalize` and `Standardize`.

    The *cached* tier factorises once and calls the model's own kernel, mean and transforms. It
    covers other exact GPs with no batch shape: any exact kernel, any mean, `Warp` and other input
    transforms that keep the number of points, `Log`, `Power` and `Bilog`, `MixedSingleTaskGP`,
    `MultiTaskGP`, MAP-SAAS ensembles, a GP with its own `forward`, and `ModelListGP` of these.

    For anything else it raises `UnsupportedError`, naming the part that it cannot reproduce
    exactly. A frozen posterior has first derivatives by the inputs, and no others.

    Args:
        model: It is left as it is, and later changes to it do not reach the frozen model.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_ext.models import freeze
        >>> X = torch.rand(10, 2, dtype=torch.float64)
        >>> Y = X.sin().sum(-1, keepdim=True)
        >>> model = SingleTaskGP(X, Y)
        >>> torch.allclose(freeze(model).posterior(X).mean, model.posterior(X).mean)
        True
    """
    return _freeze(model, is_on_loan=False)


def freeze_on_loan(model: Model) -> FrozenGP | CachedGP:
    """`freeze` for the length of one search, whose caller compares the result with the model.

    In the cached tier the model is then neither copied nor verified.
    """
    return _freeze(model, is_on_loan=True)


def _freeze(model: Model, is_on_loan: bool) -> FrozenGP | CachedGP:
    if isinstance(model, CachedGP):
        return model
    try:
        return read_fused(model)
    except UnsupportedError:
        pass
    try:
        with no_grad_allowing_autograd():
            cached = CachedGP(model, is_on_loan)
            if not is_on_loan:
                verify(cached)
    except (AttributeError, IndexError, RuntimeError, TypeError, ValueError) as error:
        # The model's own code cannot be copied, or cannot be called in this way.
        refuse(f"behaviour ({error}) of this", model)
    return cached


def freeze_if_possible(model: Model) -> Model:
    """The frozen model, or else the model as it is."""
    try:
        return freeze(model)
    except UnsupportedError:
        return model


def frozen_posterior(model: Model) -> FrozenPosterior | None:
    """The model's posterior, if the model is frozen and its outputs are independent Gaussians."""
    return model.state if type(model) in (FrozenGP, CachedGP) else None  # type: ignore[return-value]
