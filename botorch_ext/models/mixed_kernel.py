"""A GPyTorch kernel for inputs with categorical columns."""

from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from botorch_ext.numerics.gp.kernels import KERNEL_SCALES, Categories, embed, feature_map


class MixedKernel(Kernel):
    """An RBF or Matérn kernel in which two different categories are one unit apart.

    Every column, categorical or not, has one lengthscale. `categories` lists (column, number of
    choices); such a column holds the codes 0, 1, 2 and so on.
    """

    has_lengthscale = True

    def __init__(self, kernel: str, categories: Categories, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.kernel = kernel
        self.categories = categories

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        to_features = feature_map(x1.shape[-1], self.categories, x1)
        stretch = (KERNEL_SCALES[self.kernel] / self.lengthscale) @ to_features
        first = embed(x1, self.categories) * stretch
        second = embed(x2, self.categories) * stretch
        r = self.covar_dist(first, second, diag=diag)
        if self.kernel == "rbf":
            return (-0.5 * r * r).exp()
        polynomial = {"matern12": 1, "matern32": 1 + r, "matern52": 1 + r + r * r / 3}
        return polynomial[self.kernel] * (-r).exp()
