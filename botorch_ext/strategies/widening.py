"""A wider search, for when a model has grown so sure that its exploration only repeats points."""

from dataclasses import replace

from torch import Tensor

from botorch_ext.acquisition import qLogGeneralizedExpectedImprovement
from botorch_ext.models.fitting.refit import RefittedGP
from botorch_ext.models.gaussian.fantasies import fantasize
from botorch_ext.numerics.outcomes.thinning import spaced_rows
from botorch_ext.strategies.core.step import Step

# In the unit cube. A point so close to an evaluated one explores nothing.
_REPEAT_RADIUS = 0.002
# The doubting model sees no two points closer than this.
_SPACING = 0.03
# It allows for features that are so many times narrower than its fit suggests.
_SHORTENING = 3.0
# The least gain that counts for it, in standard deviations of the warped outcomes.
_MARGIN = 0.3


def without_repeats(step: Step, X: Tensor) -> Tensor:
    """The exploring points X, with a doubting model's choice in place of each that repeats one.

    A cluster of points around an optimum dominates a fit, and leaves the model sure that nothing
    lies elsewhere. The doubting model is fitted afresh to the best point of each cluster.
    """
    box = step.box
    exploring = X[box.gaps(X, step.X) > _REPEAT_RADIUS]
    q = len(X) - len(exploring)
    if not q:
        return X
    doubting = _doubting(step.after(exploring))
    if doubting.is_flat or not box.has_room(doubting.taken, q):
        return X
    doubting = doubting.warped()
    # The points that it was not fitted to are explored all the same.
    model = fantasize(doubting.model, step.X[box.is_new(step.X, doubting.X)])
    best_f = doubting.best + _MARGIN * doubting.Y.std()
    criterion = qLogGeneralizedExpectedImprovement(model, best_f, 1)
    if len(doubting.pending):
        criterion.set_X_pending(doubting.pending)
    return box.points(exploring, doubting.maximize(criterion, q))


def _doubting(step: Step) -> Step:
    """The request with spaced points and a model of its own. No evaluated point may be repeated."""
    assert isinstance(step.source, RefittedGP)
    gp = RefittedGP(step.source.categories, shortening=_SHORTENING)
    if step.problem.noisy:
        step = step.denoised()
    rows = spaced_rows(step.box.features(step.X), step.Y[:, 0], _SPACING)
    abandoned = step.box.points(step.abandoned, step.X)
    return replace(step.with_rows(rows), source=gp, Yvar=None, abandoned=abandoned)
