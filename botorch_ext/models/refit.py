"""The default surrogate of a run, refitted as the data grow."""

from typing import Any

from torch import Tensor

from botorch_ext.models.frozen import FrozenGP
from botorch_ext.models.hyperparameters import Training
from botorch_ext.numerics.gp.kernels import Categories


class RefittedGP:
    """A model factory for the GP of `fit_gp`, frozen, that starts each fit from the one before.

    `memory` is all that it keeps, in plain lists and numbers so that a journal can hold it.
    """

    def __init__(
        self, categories: Categories, memory: dict[str, Any] | None = None, quiet: bool = False
    ) -> None:
        self.categories, self.memory, self.quiet = categories, memory, quiet

    def factor(self, X: Tensor, Y: Tensor, bounds: Tensor) -> Tensor:
        """The Cholesky factors at X under the last fit, or with none under the prior's mode."""
        training = Training(X, Y, bounds, categories=self.categories)
        known = self.memory is not None and len(self.memory["logs"]) == training.m
        logs = (
            training.X.new_tensor(self.memory["logs"])
            if self.memory and known
            else training.mode.expand(training.m, -1)
        )
        return training.snapshot(logs).state.factor

    def __call__(self, X: Tensor, Y: Tensor, bounds: Tensor) -> FrozenGP:
        training, n = Training(X, Y, bounds, categories=self.categories, quiet=self.quiet), len(X)
        memory: dict[str, Any] = {"logs": [], "fitted_at": 0, "restarted_at": 0}
        if self.memory is not None and len(self.memory["logs"]) == training.m:
            memory = dict(self.memory)
        logs = training.X.new_tensor(memory["logs"])
        # One more point in a hundred hardly moves the hyperparameters, and fitting is costly.
        if n >= 1.05 * memory["fitted_at"]:
            fits = [training.fit(logs, 1e-2)] if len(logs) else []
            # A warm start alone would stay in a mode that early, scarce data happened to favour.
            if n >= 1.5 * memory["restarted_at"]:
                fits.append(training.fit(None, 1e-2))
                memory["restarted_at"] = n
            logs = fits[0][0].where((fits[0][1] >= fits[-1][1]).unsqueeze(1), fits[-1][0])
            memory.update(logs=logs.tolist(), fitted_at=n)
        self.memory = memory
        return training.snapshot(logs)
