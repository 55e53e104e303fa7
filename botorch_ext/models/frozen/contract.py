"""What every frozen GP offers, and the error for a model that cannot be frozen."""

from typing import NoReturn, Protocol, Self

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_ext.models.frozen.fused import Projection
from botorch_ext.numerics.autodiff import WithPullback
from botorch_ext.numerics.axes import Axes, Selection


def refuse(part: str, found: object) -> NoReturn:
    """Name the part of the model that is in the way."""
    raise UnsupportedError(
        f"`freeze` cannot reproduce the {part} {type(found).__name__}. Use the model unfrozen: "
        "every acquisition function and optimizer accepts it."
    )


class FrozenPosterior(Protocol):
    """The posterior of M independent GPs with fixed data and hyperparameters.

    Predictions come with a pullback, so their gradients need no autograd. After `fantasize` there
    are S means, one for each draw, and still one covariance. Nothing is changed in place.
    Tensors have the M GPs on their first axis, and `axes` converts to and from that.
    """

    @property
    def axes(self) -> Axes:
        """Which output, problem and ensemble member each GP is."""

    @property
    def dtype(self) -> torch.dtype: ...

    @property
    def device(self) -> torch.device: ...

    @property
    def outcome_scale(self) -> Tensor:
        """What the outcomes were divided by, `M x 1 x 1`. BoTorch takes noise in that unit."""

    def check_points(self, X: Tensor) -> None:
        """Raise `ValueError` unless X is `batch x q x d`."""

    def chunk_size(self, q: int = 1) -> int:
        """How many q-batches to predict at once."""

    def marginals(self, X: Tensor) -> WithPullback:
        """Means, `M x N x S`, and σ, `M x N x 1`, at points from `Axes.flatten_points`."""

    def joint(self, X: Tensor) -> WithPullback:
        """Means, `M x b x q`, and covariances, `M x b x q x q`, at `1 x b x q x d`."""

    def project(self, X: Tensor) -> Projection:
        """`b x q x d` points, for their covariance with others. There must be one mean."""

    def select_problems(self, which: Selection) -> Self:
        """The posterior of some of its R problems."""

    def fantasize(self, X: Tensor, base_samples: Tensor) -> tuple[Self, Tensor]:
        """Draw the noise-free function at k flattened points, and condition on each draw.

        `base_samples` are standard normal, `M x k x S`. Also returns the draws, in that shape.
        """
