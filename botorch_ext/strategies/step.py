"""Everything that a strategy knows when it proposes, turned so that larger is better."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_ext.models.fitting.refit import RefittedGP
from botorch_ext.models.frozen.reader import freeze_if_possible
from botorch_ext.models.gaussian.fantasies import fantasize
from botorch_ext.models.gaussian.moments import posterior_mean
from botorch_ext.models.gaussian.views import with_signs
from botorch_ext.numerics.box import Box
from botorch_ext.numerics.outcomes.magnitudes import ordinary_magnitudes, scaled_target
from botorch_ext.numerics.outcomes.warping import likeliest_offset, log_warp
from botorch_ext.numerics.sampling import draw_seed, seeded_globals
from botorch_ext.optim.greedy import GreedySearch
from botorch_ext.optim.search.local import maximize_locally
from botorch_ext.optim.search.multistart import first_new
from botorch_ext.optim.search.scoring import score

# (X, Y, bounds) -> a fitted model
ModelFactory = Callable[[Tensor, Tensor, Tensor], Model]

RESTARTS = 8


@dataclass(frozen=True)
class SeededFactory:
    """A model factory that takes a seed, and so leaves the global generators alone."""

    fit: Callable[[Tensor, Tensor, Tensor, int | None], Model]

    def __call__(self, X: Tensor, Y: Tensor, bounds: Tensor) -> Model:
        return self.fit(X, Y, bounds, None)


@dataclass
class Step:
    """One request for points.

    Attributes:
        source: The user's model, or a factory, which is called only if the model is needed.
        X: `n x d` evaluated points.
        Y: `n x m` outcomes, multiplied by `signs`. `model` and `target` are turned likewise.
        signs: +1 for each maximised objective and each constraint, −1 for the others.
        pending: Points that are being evaluated.
        iteration: How many batches came before this one, the initial design aside.
        iterations: How many there will be in all, if that is known.
        notes: What the strategy reports back: "converged" ends a run.
    """

    source: Model | ModelFactory
    X: Tensor
    Y: Tensor
    signs: Tensor
    box: Box
    pending: Tensor
    rng: np.random.Generator
    target: Tensor | None = None
    iteration: int = 0
    iterations: int | None = None
    notes: set[str] = field(default_factory=set)

    @cached_property
    def model(self) -> Model:
        """The fitted model, frozen if it can be."""
        model, data = self.source, (self.X, self.Y * self.signs, self.box.bounds)
        if isinstance(model, RefittedGP):
            model = model(*data)
        elif isinstance(model, SeededFactory):
            model = model.fit(*data, draw_seed(self.rng))
        elif not isinstance(model, Model):
            with seeded_globals(draw_seed(self.rng), self.X.device), torch.enable_grad():
                model = model(*(t.clone() for t in data))
        if not isinstance(model, Model) or model.num_outputs != self.Y.shape[1]:
            raise ValueError(
                f"The model must be a BoTorch model with {self.Y.shape[1]} outputs; got "
                f"{type(model).__name__} with {getattr(model, 'num_outputs', 'none')}."
            )
        return with_signs(freeze_if_possible(model), self.signs)

    @property
    def believer(self) -> Model:
        """The model once it believes its own predictions at the pending points."""
        return fantasize(self.model, self.pending)

    @property
    def best(self) -> Tensor:
        """The best value of a single objective."""
        return self.Y.max()

    @property
    def believed_best(self) -> Tensor:
        """`best`, counting the predictions at the pending points."""
        if not len(self.pending):
            return self.best
        return torch.maximum(self.best, posterior_mean(self.model, self.pending).max())

    @property
    def taken(self) -> Tensor:
        """The points that must not be proposed again."""
        return self.box.points(self.X, self.pending)

    @property
    def is_flat(self) -> bool:
        """Whether the outcomes give a model nothing to learn from."""
        return len(self.Y) < 2 or bool((self.Y.amax(0) == self.Y.amin(0)).all())

    def in_ordinary_range(self, constraints: int) -> "Step":
        """The same request with huge or tiny outcomes tamed, unless its model is already fitted."""
        if isinstance(self.source, Model):
            return self
        Y, divisors = ordinary_magnitudes(self.Y, self.Y.shape[1] - constraints)
        target = self.target
        # That of `Robust` has two entries for one outcome, both in its unit.
        if target is not None:
            target = scaled_target(target, divisors.expand(max(len(target), len(divisors))))
        return replace(self, Y=Y, target=target)

    def warped(self) -> "Step":
        """The same request with the bad tails squeezed. A model of the user's sees no warp."""
        if not isinstance(self.source, RefittedGP):
            return self
        gaps = self.Y.amax(0) - self.Y
        offset = likeliest_offset(
            gaps, self.source.cholesky_factor(self.X, self.Y, self.box.bounds)
        )
        return replace(self, Y=log_warp(gaps, offset), target=None)

    def after(self, *points: Tensor) -> "Step":
        """The same request, and the same model, with further points pending."""
        step = replace(self, pending=self.box.points(self.pending, *points))
        vars(step).update({name: vars(self)[name] for name in ("model",) if name in vars(self)})
        return step

    def sample(self, leaders: Tensor | None = None) -> Tensor:
        """Starts for a search: over the box, and near the best points, where peaks are narrow."""
        if leaders is None:
            leaders = self.X[self.Y[:, 0].topk(min(4, len(self.X))).indices]
        return self.box.points(
            self.box.sample(512, self.rng), self.box.around(leaders, 256, self.rng)
        )

    def maximize(
        self, criterion: AcquisitionFunction, q: int = 1, sample: Tensor | None = None
    ) -> Tensor:
        """The criterion's best new point, or its greedy batch."""
        sample = self.sample() if sample is None else sample
        # With many discrete columns, each step of a restart scores hundreds of neighbours.
        restarts = RESTARTS if len(self.box.discrete) < 16 else 2
        return GreedySearch(self.box, sample, restarts, self.taken, self.rng).batch(criterion, q)

    def peaks_of_each(
        self, build: Callable[..., AcquisitionFunction], restarts: int = 4, **parameters: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Maximise k instances of a criterion as one batch, given k values of each parameter.

        Returns `k x restarts x d` local maxima and their values, each instance's best first.
        """
        sample = self.sample()
        restarts = min(restarts, len(sample))
        values = score(
            build(**{name: p.unsqueeze(1) for name, p in parameters.items()}), sample.unsqueeze(0)
        )
        starts = sample[values.topk(restarts, 1).indices.flatten()]
        each = build(**{name: p.repeat_interleave(restarts) for name, p in parameters.items()})
        peaks, heights = maximize_locally(each, self.box, starts)
        heights, order = heights.view(-1, restarts).sort(dim=1, descending=True, stable=True)
        peaks = peaks.view(-1, restarts, self.box.d)
        return peaks.gather(1, order.unsqueeze(-1).expand_as(peaks)), heights

    def best_of_each(
        self, build: Callable[..., AcquisitionFunction], **parameters: Tensor
    ) -> Tensor:
        """One new point for each instance. If its peaks are all taken, the best one near them."""
        peaks, batch = self.peaks_of_each(build, 4, **parameters)[0], self.box.points()
        for i in range(len(peaks)):
            taken = self.box.points(self.taken, batch)
            ranked = peaks[i]
            if not self.box.is_new(ranked, taken).any():
                nearby = self.box.around(ranked, 64, self.rng)
                values = score(build(**{name: p[i] for name, p in parameters.items()}), nearby)
                ranked = nearby[values.argsort(descending=True)]
            batch = self.box.points(batch, first_new(self.box, ranked, taken, self.rng))
        return batch
