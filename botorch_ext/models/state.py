"""An exact GP as a few tensors, and its predictions with hand-written gradients.

The leading axis, M, runs over *members*: every output of every model in a batch. The kernel
matrix is divided by the prior variance, and both transforms are folded into the tensors.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_ext.numerics.autodiff import WithPullback
from botorch_ext.numerics.chunks import chunk_rows
from botorch_ext.numerics.gp.kernels import (
    KERNEL_SCALES,
    Categories,
    correlate,
    embed,
    feature_map,
    pull_points,
)
from botorch_ext.numerics.gp.linalg import cholesky, cholesky_once


@dataclass(frozen=True)
class GPState:
    """Everything that a prediction needs. Never changed in place."""

    kernels: tuple[str, ...]  # one name for all members, or one each
    categories: Categories  # (column, number of choices)
    train_X: Tensor  # M x n x d, in the user's units
    input_offset: Tensor  # M x 1 x d; with the next, the input transform of the original model
    input_scale: Tensor  # M x 1 x d
    center: Tensor  # M x 1 x d
    stretch: Tensor  # M x 1 x f, from the user's units to the kernel's features
    points: Tensor  # M x n x f
    norms: Tensor  # M x 1 x n
    present: Tensor | None  # M x 1 x n; 0 pads the members that have fewer observations
    factor: Tensor  # M x n x n, lower Cholesky factor L
    whitened: Tensor  # M x n x S, L⁻¹(y − offset) for S sets of observed values
    offset: Tensor  # M x 1 x 1, prior mean
    std: Tensor  # M x 1 x 1, prior standard deviation
    outputscale: Tensor  # M x 1 x 1, prior variance in the unit in which BoTorch takes noise
    noise: Tensor  # M x 1 x 1, noise variance of a new observation, in that unit
    noise_count: Tensor  # M x 1 x 1, how many fixed noise levels `noise` averages; 0 if learned

    def rows(self, q: int = 1) -> int:
        """How many q-batches to predict at once."""
        members, n, f = self.points.shape
        # Fewer than 256 columns would starve the triangular solve.
        return chunk_rows(members * q * (max(n, f) + q), self.points.device, least=max(1, 256 // q))

    def _features(self, X: Tensor) -> Tensor:
        return embed(X - self.center, self.categories) * self.stretch

    def _correlate(self, x: Tensor, z: Tensor, norms: Tensor | None) -> tuple[Tensor, Tensor]:
        if len(self.kernels) == 1:
            return correlate(self.kernels[0], x, z, norms)
        rows = len(x) // len(self.kernels)
        parts = (
            correlate(kernel, x[i * rows : (i + 1) * rows], z[i * rows : (i + 1) * rows])
            for i, kernel in enumerate(self.kernels)
        )
        k, decay = zip(*parts, strict=True)
        return torch.cat(k), torch.cat(decay)

    def _project(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Features x, the rows v = L⁻¹k(x), and the kernel's decay."""
        x = self._features(X)
        k, decay = self._correlate(x, self.points, self.norms)
        if self.present is not None:
            k, decay = k * self.present, decay * self.present
        return x, torch.linalg.solve_triangular(self.factor.mT, k, upper=True, left=False), decay

    def _pull(self, by_v: Tensor, x: Tensor, decay: Tensor) -> Tensor:
        by_k = torch.linalg.solve_triangular(self.factor, by_v, upper=False, left=False)
        return pull_points(by_k.mul_(decay), x, self.points)

    def _to_inputs(self, by_x: Tensor) -> Tensor:
        by_X = by_x * self.stretch
        return by_X[..., : self.center.shape[-1]] if self.categories else by_X

    def marginals(self, X: Tensor) -> WithPullback:
        """Means, `M x N x S`, and σ, `M x N x 1`, at `(M or 1) x N x d` points."""
        x, v, decay = self._project(X)
        mean = torch.baddbmm(self.offset, v, self.whitened)
        # Below eps, 1 − ‖v‖² is rounding error.
        share = torch.rsub((v * v).sum(-1, keepdim=True), 1.0).clamp_min_(torch.finfo(v.dtype).eps)
        sigma = share.sqrt().mul_(self.std)

        def pullback(by_mean: Tensor, by_sigma: Tensor) -> Tensor:
            weights = self.whitened.mT
            by_v = by_mean * weights if weights.shape[1] == 1 else torch.bmm(by_mean, weights)
            by_v.addcmul_(v, (by_sigma * sigma).div_(share), value=-1)
            return self._to_inputs(self._pull(by_v, x, decay))

        return mean, sigma, pullback

    def joint(self, X: Tensor) -> WithPullback:
        """Means, `M x b x q`, and covariances, `M x b x q x q`, at `(M or 1) x b x q x d`."""
        members, (b, q) = len(self.std), X.shape[1:3]
        x, v, decay = self._project(X.flatten(1, 2))
        mean = torch.baddbmm(self.offset, v, self.whitened).view(members, b, q)
        x_rows, v_rows = (t.reshape(members * b, q, t.shape[-1]) for t in (x, v))
        # Measured from the batch's first point, close points keep their small distances.
        local = x_rows - x_rows[:, :1]
        variance = self.std.square().unsqueeze(-1)
        block = chunk_rows(members * b * q, X.device, least=64)
        if q <= block:
            prior, prior_decay = self._correlate(local, local, None)
            cov = torch.baddbmm(prior, v_rows, v_rows.mT, alpha=-1)
        else:
            cov, prior_decay = self._correlation_by_blocks(local, v_rows, block), None
        cov = cov.view(members, b, q, q).mul_(variance)

        def pullback(by_mean: Tensor, by_cov: Tensor) -> Tensor:
            both = ((by_cov + by_cov.mT) * variance).reshape(members * b, q, q)
            by_v = by_mean.reshape(members, b * q, 1) * self.whitened.mT
            by_x = self._pull(by_v.sub_(torch.bmm(both, v_rows).view(v.shape)), x, decay)
            decay_within = prior_decay
            if decay_within is None:
                decay_within = self._correlate(local, local, None)[1]
            by_x = by_x + pull_points(both * decay_within, local, local).view(x.shape)
            return self._to_inputs(by_x).unflatten(1, (b, q))

        return mean, cov, pullback

    def _correlation_by_blocks(self, x: Tensor, v: Tensor, block: int) -> Tensor:
        """k(x, x) − v vᵀ for thousands of points, from half the entries and in the cache."""
        q = x.shape[1]
        result = x.new_empty(len(x), q, q)
        for start in range(0, q, block):
            stop = start + block
            part = self._correlate(x[:, start:stop], x[:, :stop], None)[0]
            part.baddbmm_(v[:, start:stop], v[:, :stop].mT, alpha=-1)
            result[:, start:stop, :stop] = part
            result[:, :start, start:stop] = part[..., :start].mT
        return result

    def extend(self, X: Tensor, noise: Tensor | None = None) -> tuple["GPState", Tensor, Tensor]:
        """Add k points in O(k n²), leaving their rows of `whitened` for `observe` to fill.

        Also returns the mean at them, `M x k x S`, and the factor of their covariance in outcome
        units, `M x k x k`. `noise` broadcasts to `M x k x 1`.
        """
        x, v, _ = self._project(X)
        members, k, n = v.shape
        local = x - x[:, :1]
        rest = torch.baddbmm(self._correlate(local, local, None)[0], v, v.mT, alpha=-1)
        eye = torch.eye(k, dtype=v.dtype, device=v.device)
        # Without a floor, a point given twice would divide by rounding error.
        floor = torch.finfo(v.dtype).eps ** 0.8
        diagonal = floor if noise is None else (noise / self.outputscale).clamp_min(floor)
        corner = cholesky(rest + diagonal * eye, torch.ones_like(self.std))
        factor = v.new_zeros(members, n + k, n + k)
        factor[:, :n, :n], factor[:, n:, :n], factor[:, n:, n:] = self.factor, v, corner
        norms = (x * x).sum(-1).unsqueeze(-2)
        state = replace(
            self,
            train_X=torch.cat([self.train_X, X.expand(members, k, -1)], 1),
            points=torch.cat([self.points, x], 1),
            norms=torch.cat([self.norms, norms], 2),
            present=None
            if self.present is None
            else torch.cat([self.present, torch.ones_like(norms)], 2),
            factor=factor,
        )
        return state, torch.baddbmm(self.offset, v, self.whitened), corner * self.std

    def observe(self, scores: Tensor) -> "GPState":
        """Finish `extend`, given the standard normal scores, `M x k x S`, of the new values."""
        old = self.whitened.expand(-1, -1, scores.shape[-1])
        return replace(self, whitened=torch.cat([old, scores * self.std], 1))

    def condition(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> "GPState":
        """Add the values Y, `M x k x 1`, at X."""
        state, mean, root = self.extend(X, noise)
        return state.observe(torch.linalg.solve_triangular(root, Y - mean, upper=False))

    def with_best_mean(self) -> "GPState":
        """The same GP with the constant mean that maximises its likelihood."""
        ones = torch.linalg.solve_triangular(
            self.factor, torch.ones_like(self.whitened), upper=False
        )
        shift = (ones * self.whitened).sum(1, keepdim=True) / ones.square().sum(1, keepdim=True)
        return replace(self, offset=self.offset + shift, whitened=self.whitened - shift * ones)

    def tensors(self) -> dict[str, Tensor]:
        """The tensor fields by name."""
        return {name: t for name, t in vars(self).items() if isinstance(t, Tensor)}

    def select(self, members: list[int]) -> "GPState":
        """The given members, in that order; one may be named several times."""
        kernels = self.kernels if len(self.kernels) == 1 else [self.kernels[i] for i in members]
        picked = {name: t[members] for name, t in self.tensors().items()}
        return replace(self, kernels=tuple(kernels), **picked)  # type: ignore[arg-type]


def build_state(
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
    offset: Tensor,
    unit: Tensor,
    dtype: torch.dtype,
) -> GPState:
    """Factorise a GP given in float64, and store it in `dtype`.

    X (`M x n x d`), Y (`M x n x 1`), `lengthscale` (`M x 1 x d`) and `offset` are in the user's
    units; `outputscale` and `noise` (`M x (n or 1) x 1`) are in units of `unit`².
    """
    n, d = X.shape[1:]
    spread = feature_map(d, categories, X)
    # Centring keeps the expanded square of the distance accurate. Category codes stay as they are.
    center = (X.mean(1, keepdim=True) * spread.diagonal()).to(dtype)
    stretch = ((KERNEL_SCALES[kernel] / lengthscale) @ spread).to(dtype)
    points = embed(X - center, categories) * stretch
    norms = (points * points).sum(-1).unsqueeze(-2)
    factor = torch.empty(len(X), n, n, dtype=dtype, device=X.device)
    whitened = []
    rows = chunk_rows(n * n, X.device)
    for part in (slice(i, i + rows) for i in range(0, len(X), rows)):
        matrix = correlate(kernel, points[part], points[part], norms[part])[0]
        matrix.diagonal(0, 1, 2).copy_((1 + noise[part] / outputscale[part]).squeeze(-1))
        factor[part] = root = cholesky_once(matrix)
        whitened.append(torch.linalg.solve_triangular(root, Y[part] - offset[part], upper=False))
    rest = {
        "train_X": X,
        "input_offset": input_offset,
        "input_scale": input_scale,
        "points": points,
        "norms": norms,
        "whitened": torch.cat(whitened),
        "offset": offset,
        "std": outputscale.sqrt() * unit,
        "outputscale": outputscale,
        "noise": noise.mean(1, keepdim=True),
        "noise_count": torch.full_like(offset, n if fixed_noise else 0),
    }
    cast = {name: t.to(dtype, copy=True).contiguous() for name, t in rest.items()}
    return GPState(
        (kernel,), categories, center=center, stretch=stretch, factor=factor, present=None, **cast
    )


def merge_states(states: list[GPState]) -> GPState:
    """One state for the members of several, padding those with fewer observations."""
    n = max(state.points.shape[1] for state in states)
    ragged = any(state.points.shape[1] < n or state.present is not None for state in states)
    padded = [_pad(state, n).tensors() if ragged else state.tensors() for state in states]
    kernels = [k for s in states for k in s.kernels * (len(s.std) // len(s.kernels))]
    merged = {name: torch.cat([tensors[name] for tensors in padded]) for name in padded[0]}
    names = tuple(kernels if len(set(kernels)) > 1 else kernels[:1])
    return replace(states[0], kernels=names, **merged)  # type: ignore[arg-type]


def _pad(state: GPState, n: int) -> GPState:
    extra, pad = n - state.points.shape[1], torch.nn.functional.pad
    present = torch.ones_like(state.norms) if state.present is None else state.present
    unused = pad(torch.zeros_like(present), (0, extra), value=1.0).squeeze(1)
    return replace(
        state,
        train_X=torch.cat([state.train_X, state.train_X[:, :1].expand(-1, extra, -1)], 1),
        points=pad(state.points, (0, 0, 0, extra)),
        norms=pad(state.norms, (0, extra)),
        present=pad(present, (0, extra)),
        factor=pad(state.factor, (0, extra, 0, extra)) + torch.diag_embed(unused),
        whitened=pad(state.whitened, (0, 0, 0, extra)),
    )
