"""The posterior of a GP with one RBF or Matérn kernel, with hand-written gradients."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from botorch.exceptions.warnings import NumericsWarning
from torch import Tensor
from torch.nn.functional import pad

from botorch_ext import _checks as check
from botorch_ext.numerics.autodiff import WithPullback
from botorch_ext.numerics.axes import Axes, Selection, index_tensor
from botorch_ext.numerics.chunks import chunk_rows, slices
from botorch_ext.numerics.gp.kernels import (
    KERNEL_SCALES,
    KERNEL_TEMPORARIES,
    Categories,
    correlate,
    correlation,
    embed,
    feature_map,
    pull_points,
)
from botorch_ext.numerics.gp.linalg import (
    cholesky,
    cholesky_once,
    extend_factor,
    multiplies_in_tf32,
    noise_floor,
)

# Points as a frozen model sees them, for the covariance between two sets. Autograd follows it.


@dataclass(frozen=True, kw_only=True)
class Block:
    """b batches of q points, for M GPs of a model that share their kernel function."""

    features: Tensor  # M x b x q x f, the points as the kernel sees them
    with_data: Tensor  # M x b x q x n, their prior covariance with the training points
    factor: Tensor  # M x n x n, that of the training points
    kernel: Callable[[Tensor, Tensor], Tensor]  # the prior covariance of two sets of features
    unit: Tensor  # M x 1 x 1, from the kernel's covariances to those of the outcomes

    @cached_property
    def weights(self) -> Tensor:
        """The weights of the training values in the mean at each point, `M x b x q x n`."""
        rows = self.with_data.flatten(1, 2)
        rows = torch.linalg.solve_triangular(self.factor.mT, rows, upper=True, left=False)
        rows = torch.linalg.solve_triangular(self.factor, rows, upper=False, left=False)
        return rows.reshape(self.with_data.shape)

    def covariance(self, other: Self) -> Tensor:
        """The covariance of each of the b batches with the other's batch, `M x b x q x k`."""
        explained = self.weights @ other.with_data.mT
        return (self.kernel(self.features, other.features) - explained) * self.unit.unsqueeze(1)

    def first(self, q: int) -> Self:
        """The first q points of each batch."""
        return replace(self, features=self.features[:, :, :q], with_data=self.with_data[:, :, :q])

    def as_one_batch(self) -> Self:
        """All the points as a single batch, with b = 1."""
        features = self.features.flatten(1, 2).unsqueeze(1)
        return replace(self, features=features, with_data=self.with_data.flatten(1, 2).unsqueeze(1))


@dataclass(frozen=True)
class Projection:
    """The posterior at b batches of q points.

    Attributes:
        mean: `M x b x q`.
        blocks: The blocks of the M GPs, in order.
    """

    mean: Tensor
    blocks: tuple[Block, ...]

    @classmethod
    def of_all(cls, parts: list[Self]) -> Self:
        """The GPs of several projections of the same points, as one projection."""
        blocks = tuple(block for part in parts for block in part.blocks)
        return cls(_joined([part.mean for part in parts]), blocks)

    @property
    def prior_variance(self) -> Tensor:
        """About the prior variance of a point, `M x 1 x 1 x 1`, which scales rounding errors."""
        each = [block.factor[:, :1, :1].square() * block.unit for block in self.blocks]
        return _joined(each).unsqueeze(1)

    def first(self, q: int) -> Self:
        """The first q points of each batch."""
        blocks = tuple(block.first(q) for block in self.blocks)
        return replace(self, mean=self.mean[:, :, :q], blocks=blocks)

    def covariance(self, other: Self) -> Tensor:
        """The covariance of each batch with the other's batch of k points, `M x b x q x k`.

        Only these points need a solve, and only once. So let them be the fewer, or the fixed.
        """
        pairs = zip(self.blocks, other.blocks, strict=True)
        return _joined([own.covariance(theirs) for own, theirs in pairs])

    def loadings(self, root: Tensor, other: Self) -> Tensor:
        """How far the other's means move for each standard normal number of a draw here.

        Args:
            root: The Cholesky factor of the draw's covariance, `M x b x q x q`.
            other: If b is 1 here, it may have any number of batches.

        Returns:
            `M x b x q x k`.
        """
        num_gps, b, k = other.mean.shape
        if root.shape[1] == b:
            return torch.linalg.solve_triangular(root, self.covariance(other), upper=False)
        blocks = tuple(block.as_one_batch() for block in other.blocks)
        together = replace(other, mean=other.mean.reshape(num_gps, 1, -1), blocks=blocks)
        return self.loadings(root, together).reshape(num_gps, -1, b, k).transpose(1, 2)


def _joined(tensors: list[Tensor]) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat(tensors)


# An exact GP as a few tensors, and its predictions with hand-written gradients.
#
# The leading axis runs over the M independent GPs of `Axes`. The kernel matrix is divided by the
# prior variance, and both transforms are folded into the tensors. With L its Cholesky factor, a
# prediction at x needs only v = L⁻¹k(x):
#
#     mean = offset + v · whitened
#     variance = std² (1 − ‖v‖²)

# Fewer points than this would starve the triangular solve.
_LEAST_POINTS = 256
_LEAST_POINTS_OF_EACH = 16
# The fewest rows of a large covariance that are computed at once.
_LEAST_BLOCK = 64
# For many problems of up to so many points, multiplying by L⁻¹ is 2 to 3 times as fast as solving.
_MOST_INVERTED = 80


@dataclass(frozen=True)
class FusedPosterior:
    """A `FrozenPosterior` for RBF and Matérn kernels. State dicts store the tensors by name."""

    axes: Axes
    kernels: tuple[str, ...]  # one name for all outputs, or one each
    categories: Categories
    train_X: Tensor  # M x n x d, in the user's units
    input_offset: Tensor  # M x 1 x d; with the next, the input transform of the original model
    input_scale: Tensor  # M x 1 x d
    center: Tensor  # M x 1 x d, subtracted from points to keep their distances accurate
    stretch: Tensor  # M x 1 x f, from the user's units to the kernel's features
    points: Tensor  # M x n x f, the features of the training inputs
    norms: Tensor  # M x 1 x n, their squared lengths
    # M x 1 x n, what each row's kernel with a new point is multiplied by. 0 pads the outputs that
    # have fewer observations, and a related task's rows have its correlation.
    present: Tensor | None
    factor: Tensor  # M x n x n, L
    whitened: Tensor  # M x n x S, L⁻¹(y − offset) for S sets of observed values
    offset: Tensor  # M x 1 x 1, prior mean
    std: Tensor  # M x 1 x 1, prior standard deviation
    outputscale: Tensor  # M x 1 x 1, prior variance in the unit in which BoTorch takes noise
    noise: Tensor  # M x 1 x 1, noise variance of a new observation, in that unit
    noise_count: Tensor  # M x 1 x 1, how many fixed noise levels `noise` averages; 0 if learned

    @property
    def d(self) -> int:
        return self.center.shape[-1]

    @property
    def dtype(self) -> torch.dtype:
        return self.std.dtype

    @property
    def device(self) -> torch.device:
        return self.std.device

    @property
    def outcome_scale(self) -> Tensor:
        return self.std / self.outputscale.sqrt()

    def check_points(self, X: Tensor) -> None:
        """Refuse points of the wrong dimension."""
        check.points_of(X, self.d)

    def chunk_size(self, q: int = 1) -> int:
        """How many q-batches to predict at once."""
        num_gps, n, f = self.points.shape
        numbers_per_batch = KERNEL_TEMPORARIES * num_gps * q * (max(n, f) + q)
        least_points = max(_LEAST_POINTS // self.axes.num_problems, _LEAST_POINTS_OF_EACH)
        return chunk_rows(numbers_per_batch, self.device, least=max(1, least_points // q))

    # Predictions

    def marginals(self, X: Tensor) -> WithPullback:
        """Means, `M x N x S`, and σ, `M x N x 1`, at `(M or 1) x N x d` points."""
        x, v, decay = self._whiten(X)
        mean = torch.baddbmm(self.offset, v, self.whitened)
        explained = (v * v).sum(-1, keepdim=True)
        # Below eps, 1 − ‖v‖² is rounding error.
        unexplained = torch.rsub(explained, 1.0).clamp_min_(torch.finfo(v.dtype).eps)
        sigma = unexplained.sqrt().mul_(self.std)

        def pullback(grad_mean: Tensor, grad_sigma: Tensor) -> Tensor:
            weights = self.whitened.mT
            # For one draw an outer product is faster than a matrix product.
            grad_v = grad_mean * weights if weights.shape[1] == 1 else torch.bmm(grad_mean, weights)
            grad_v.addcmul_(v, (grad_sigma * sigma).div_(unexplained), value=-1)
            return self._by_inputs(self._by_features(grad_v, x, decay))

        return mean, sigma, pullback

    def moments_by_problem(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """`marginals` of many problems without a gradient, for a few GPs at a time.

        Each GP then meets many points at once, which is faster than all GPs meeting a few.
        """
        num_gps, n, f = self.points.shape
        num_points = X.shape[1]
        mean = X.new_empty(num_gps, num_points, self.whitened.shape[-1])
        sigma = X.new_empty(num_gps, num_points, 1)
        rows = min(chunk_rows(max(n, f), self.device, least=_LEAST_POINTS), num_points)
        tensors = self.tensors()
        for gps in slices(num_gps, chunk_rows(rows * max(n, f), self.device)):
            some = replace(self, **{name: tensor[gps] for name, tensor in tensors.items()})
            for points in slices(num_points, rows):
                mean[gps, points], sigma[gps, points], _ = some.marginals(X[gps, points])
        return mean, sigma

    def joint(self, X: Tensor) -> WithPullback:
        """Means, `M x b x q`, and covariances, `M x b x q x q`, at `(M or 1) x b x q x d`."""
        num_gps = self.axes.num_gps
        b, q = X.shape[1:3]
        x, v, decay = self._whiten(X.flatten(1, 2))
        mean = torch.baddbmm(self.offset, v, self.whitened).view(num_gps, b, q)

        x_batches = x.reshape(num_gps * b, q, x.shape[-1])
        v_batches = v.reshape(num_gps * b, q, v.shape[-1])
        # Measured from the batch's first point, close points keep their small distances.
        local = x_batches - x_batches[:, :1]
        block = chunk_rows(num_gps * b * q, X.device, least=_LEAST_BLOCK)
        local_decay = None
        if q <= block:
            prior, local_decay = self._correlate(local, local)
            unit_cov = torch.baddbmm(prior, v_batches, v_batches.mT, alpha=-1)
        else:
            unit_cov = self._correlation_by_blocks(local, v_batches, block)
        prior_variance = self.std.square().unsqueeze(-1)
        cov = unit_cov.view(num_gps, b, q, q).mul_(prior_variance)

        def pullback(grad_mean: Tensor, grad_cov: Tensor) -> Tensor:
            # Each point is in a row and in a column of the covariance.
            grad_correlation = ((grad_cov + grad_cov.mT) * prior_variance).reshape(
                num_gps * b, q, q
            )
            grad_v = grad_mean.reshape(num_gps, b * q, 1) * self.whitened.mT
            grad_v.sub_(torch.bmm(grad_correlation, v_batches).view(v.shape))
            within = self._correlate(local, local)[1] if local_decay is None else local_decay
            through_data = self._by_features(grad_v, x, decay)
            through_prior = pull_points(grad_correlation * within, local, local).view(x.shape)
            return self._by_inputs(through_data + through_prior).unflatten(1, (b, q))

        return mean, cov, pullback

    def project(self, X: Tensor) -> Projection:
        """`b x q x d` points, for their covariance with others."""
        batches = X.shape[:2]
        x = self.features(X.to(self.dtype).reshape(-1, self.d))
        kernel = partial(correlation, self._correlate)
        k = kernel(x, self.points)
        if self.present is not None:
            k = k * self.present
        alpha = torch.linalg.solve_triangular(self.factor.mT, self.whitened, upper=True)
        block = Block(
            features=x.unflatten(1, batches),
            with_data=k.unflatten(1, batches),
            factor=self.factor,
            kernel=kernel,
            unit=self.std.square(),
        )
        return Projection(torch.baddbmm(self.offset, k, alpha).view(-1, *batches), (block,))

    def features(self, X: Tensor) -> Tensor:
        """`(M or 1) x N x d` points as the kernel sees them, `M x N x f`."""
        return embed(X - self.center, self.categories) * self.stretch

    def _whiten(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The features x, the rows v = L⁻¹k(x), and the kernel's decay."""
        x = self.features(X)
        k, decay = self._correlate(x, self.points, self.norms)
        if self.present is not None:
            k = k * self.present
            decay = decay * self.present
        if self._inverse_factor is None:
            v = torch.linalg.solve_triangular(self.factor.mT, k, upper=True, left=False)
        else:
            v = torch.bmm(k, self._inverse_factor.mT)
        return x, v, decay

    @cached_property
    def _inverse_factor(self) -> Tensor | None:
        """L⁻¹, where that is worth having."""
        n = self.factor.shape[-1]
        if not self.axes.problems or n > _MOST_INVERTED or self.dtype != torch.float64:
            return None
        with torch.inference_mode(False):
            eye = torch.eye(n, dtype=self.dtype, device=self.device)
            return torch.linalg.solve_triangular(self.factor, eye, upper=False)

    def _correlate(
        self, x: Tensor, z: Tensor, z_norms: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """`correlate`, with each output's own kernel."""
        if len(self.kernels) == 1:
            return correlate(self.kernels[0], x, z, z_norms)
        by_output = slices(len(x), len(x) // len(self.kernels))
        parts = [
            correlate(kernel, x[rows], z[rows])
            for kernel, rows in zip(self.kernels, by_output, strict=True)
        ]
        k, decay = zip(*parts, strict=True)
        return torch.cat(k), torch.cat(decay)

    def _correlation_by_blocks(self, x: Tensor, v: Tensor, block: int) -> Tensor:
        """k(x, x) − v vᵀ for thousands of points, from half the entries and in the cache."""
        q = x.shape[1]
        result = x.new_empty(len(x), q, q)
        for rows in slices(q, block):
            part, _ = self._correlate(x[:, rows], x[:, : rows.stop])
            part.baddbmm_(v[:, rows], v[:, : rows.stop].mT, alpha=-1)
            result[:, rows, : rows.stop] = part
            result[:, : rows.start, rows] = part[..., : rows.start].mT
        return result

    def _by_features(self, grad_v: Tensor, x: Tensor, decay: Tensor) -> Tensor:
        """The gradient by the features x, given the gradient by v."""
        if self._inverse_factor is None:
            grad_k = torch.linalg.solve_triangular(self.factor, grad_v, upper=False, left=False)
        else:
            grad_k = torch.bmm(grad_v, self._inverse_factor)
        return pull_points(grad_k.mul_(decay), x, self.points)

    def _by_inputs(self, grad_x: Tensor) -> Tensor:
        """The gradient by the inputs X, given that by the features. One-hot codes have none."""
        grad_X = grad_x * self.stretch
        return grad_X[..., : self.d] if self.categories else grad_X

    # Further points

    def fantasize(self, X: Tensor, base_samples: Tensor) -> tuple[Self, Tensor]:
        """Draw the noise-free function at `1 x k x d` points, and condition on each draw."""
        extended, mean, root = self._extend(X, noise=None)
        draws = torch.baddbmm(mean, root, base_samples)
        return extended._observe(base_samples), draws

    def condition(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> Self:
        """Add the values Y, `M x k x 1`, at X. `noise` broadcasts to Y."""
        extended, mean, root = self._extend(X, noise)
        return extended._observe(torch.linalg.solve_triangular(root, Y - mean, upper=False))

    def _extend(self, X: Tensor, noise: Tensor | None) -> tuple[Self, Tensor, Tensor]:
        """Add k points in O(k n²), leaving their rows of `whitened` for `_observe` to fill.

        Also returns the mean at them, `M x k x S`, and the Cholesky factor of their covariance in
        outcome units, `M x k x k`.
        """
        x, v, _ = self._whiten(X)
        num_gps, k, _ = v.shape
        local = x - x[:, :1]
        prior, _ = self._correlate(local, local)
        unit_cov = torch.baddbmm(prior, v, v.mT, alpha=-1)
        floor = noise_floor(v.dtype)
        diagonal = floor if noise is None else (noise / self.outputscale).clamp_min(floor)
        eye = torch.eye(k, dtype=v.dtype, device=v.device)
        corner = cholesky(unit_cov + diagonal * eye, torch.ones_like(self.std))

        norms = (x * x).sum(-1).unsqueeze(-2)
        present = self.present
        if present is not None:
            present = torch.cat([present, torch.ones_like(norms)], 2)
        extended = replace(
            self,
            train_X=torch.cat([self.train_X, X.expand(num_gps, k, -1)], 1),
            points=torch.cat([self.points, x], 1),
            norms=torch.cat([self.norms, norms], 2),
            present=present,
            factor=extend_factor(self.factor, v, corner),
        )
        mean = torch.baddbmm(self.offset, v, self.whitened)
        return extended, mean, corner * self.std

    def _observe(self, base_samples: Tensor) -> Self:
        """Finish `_extend`, given the new values as standard normal ones, `M x k x S`."""
        old = self.whitened.expand(-1, -1, base_samples.shape[-1])
        return replace(self, whitened=torch.cat([old, base_samples * self.std], 1))

    # Related posteriors

    def with_best_mean(self) -> Self:
        """The same GP with the constant mean that maximises its likelihood."""
        ones = torch.ones_like(self.whitened)
        ones = torch.linalg.solve_triangular(self.factor, ones, upper=False)
        shift = (ones * self.whitened).sum(1, keepdim=True) / ones.square().sum(1, keepdim=True)
        return replace(self, offset=self.offset + shift, whitened=self.whitened - shift * ones)

    def multiplied(self, signs: Tensor) -> Self:
        """The posterior with each of the m outputs multiplied by +1 or −1."""
        signs = signs.to(self.std).view(-1, 1).expand(-1, self.axes.num_gps // len(signs))
        signs = signs.reshape(-1, 1, 1)
        return replace(self, offset=self.offset * signs, whitened=self.whitened * signs)

    def select_outputs(self, outputs: list[int]) -> Self:
        """The posterior of the given outputs, in that order. One may be named several times."""
        kernels = self.kernels
        if len(kernels) > 1:
            kernels = tuple(kernels[j] for j in outputs)
        axes = replace(self.axes, outputs=len(outputs))
        return replace(self._regrouped(axes, lambda tensor: tensor[outputs]), kernels=kernels)

    def select_problems(self, which: Selection) -> Self:
        """The posterior of some of its R problems, or of one."""
        if isinstance(which, int):
            return self._regrouped(Axes(self.axes.outputs), lambda tensor: tensor[:, which])
        indices = index_tensor(which, self.device)
        axes = replace(self.axes, problems=(len(which),))
        return self._regrouped(axes, lambda tensor: tensor.index_select(1, indices))

    def broadcast(self, problems: tuple[int, ...]) -> Self:
        """The posterior with its problems repeated to fill a larger batch shape."""
        if problems == self.axes.problems:
            return self
        new_axes = (None,) * (len(problems) - len(self.axes.problems))

        def repeat(tensor: Tensor) -> Tensor:
            return tensor[:, *new_axes].expand(-1, *problems, -1, -1)

        return self._regrouped(replace(self.axes, problems=tuple(problems)), repeat)

    def _regrouped(self, axes: Axes, change: Callable[[Tensor], Tensor]) -> Self:
        """Apply `change` to every tensor as `m x (R) x rows x columns`, which gives new axes."""
        shape = self.axes.outputs, *self.axes.problems
        changed: dict[str, Any] = {
            name: change(tensor.unflatten(0, shape)).flatten(0, -3)
            for name, tensor in self.tensors().items()
        }
        return replace(self, axes=axes, **changed)

    def tensors(self) -> dict[str, Any]:
        """The tensor fields by name."""
        values = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}


# Making a `FusedPosterior`: from data and hyperparameters, or from several others.


def factorize(
    axes: Axes,
    kernel: str,
    categories: Categories,
    *,
    X: Tensor,
    Y: Tensor,
    input_offset: Tensor,
    input_scale: Tensor,
    lengthscale: Tensor,
    outputscale: Tensor,
    noise: Tensor,
    fixed_noise: bool,
    prior_mean: Tensor,
    outcome_scale: Tensor,
    dtype: torch.dtype,
) -> FusedPosterior:
    """Factorise a GP given in float64, and store it in `dtype`.

    X (`M x n x d`), Y (`M x n x 1`), `lengthscale` (`M x 1 x d`) and `prior_mean` are in the user's
    units; `outputscale` and `noise` (`M x (n or 1) x 1`) are in units of `outcome_scale`².
    """
    if dtype == torch.float32 and multiplies_in_tf32(X.device):
        warnings.warn(
            "TF32 is on, so this float32 GP's matrix products keep only three digits, and its "
            "variances may be far off. Use float64 data, or call "
            '`torch.set_float32_matmul_precision("highest")`.',
            NumericsWarning,
            stacklevel=2,
        )
    num_gps, n, d = X.shape
    to_features = feature_map(d, categories, X)
    # Centring keeps the expanded square of the distance accurate. Category codes stay as they are.
    center = (X.mean(1, keepdim=True) * to_features.diagonal()).to(dtype)
    stretch = ((KERNEL_SCALES[kernel] / lengthscale) @ to_features).to(dtype)
    points = embed(X - center, categories) * stretch
    norms = (points * points).sum(-1).unsqueeze(-2)

    factor = torch.empty(num_gps, n, n, dtype=dtype, device=X.device)
    whitened = []
    for part in slices(num_gps, chunk_rows(n * n, X.device)):
        matrix, _ = correlate(kernel, points[part], points[part], norms[part])
        diagonal = 1 + noise[part] / outputscale[part]
        matrix.diagonal(0, 1, 2).copy_(diagonal.squeeze(-1))
        root = cholesky_once(matrix, matrix.new_ones(1, 1))
        factor[part] = root
        residuals = Y[part] - prior_mean[part]
        whitened.append(torch.linalg.solve_triangular(root, residuals, upper=False))

    def stored(tensor: Tensor) -> Tensor:
        return tensor.to(dtype, copy=True).contiguous()

    num_fixed = n if fixed_noise else 0
    return FusedPosterior(
        axes=axes,
        kernels=(kernel,),
        categories=categories,
        train_X=stored(X),
        input_offset=stored(input_offset),
        input_scale=stored(input_scale),
        center=center,
        stretch=stretch,
        points=stored(points),
        norms=stored(norms),
        present=None,
        factor=factor,
        whitened=stored(torch.cat(whitened)),
        offset=stored(prior_mean),
        std=stored(outputscale.sqrt() * outcome_scale),
        outputscale=stored(outputscale),
        noise=stored(noise.mean(1, keepdim=True)),
        noise_count=stored(torch.full_like(prior_mean, num_fixed)),
    )


def concatenate(parts: list[FusedPosterior]) -> FusedPosterior:
    """One posterior for the outputs of several, padding those with fewer observations."""
    n = max(part.points.shape[1] for part in parts)
    if any(part.points.shape[1] < n or part.present is not None for part in parts):
        parts = [_padded(part, n) for part in parts]

    kernels: tuple[str, ...] = ()
    for part in parts:
        kernels += part.kernels * (part.axes.outputs // len(part.kernels))
    if len(set(kernels)) == 1:
        kernels = kernels[:1]

    each = [part.tensors() for part in parts]
    merged: dict[str, Any] = {name: torch.cat([t[name] for t in each]) for name in each[0]}
    axes = replace(parts[0].axes, outputs=sum(part.axes.outputs for part in parts))
    return replace(parts[0], axes=axes, kernels=kernels, **merged)


def _padded(part: FusedPosterior, n: int) -> FusedPosterior:
    """A posterior padded to n observations, of which the new ones correlate with nothing."""
    extra = n - part.points.shape[1]
    present = torch.ones_like(part.norms) if part.present is None else part.present
    is_padding = pad(torch.zeros_like(present), (0, extra), value=1.0).squeeze(1)
    return replace(
        part,
        train_X=torch.cat([part.train_X, part.train_X[:, :1].expand(-1, extra, -1)], 1),
        points=pad(part.points, (0, 0, 0, extra)),
        norms=pad(part.norms, (0, extra)),
        present=pad(present, (0, extra)),
        factor=pad(part.factor, (0, extra, 0, extra)) + torch.diag_embed(is_padding),
        whitened=pad(part.whitened, (0, 0, 0, extra)),
    )
