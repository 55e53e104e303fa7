"""The step of Ax that builds an acquisition function and maximises it."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.storage.botorch_modular_registry import register_acquisition
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_ext.accel.switch import only_within
from botorch_ext.numerics.sampling import draw_seed, seeded_globals

SEED_OPTION = "botorch_ext_seed"


class DropInAcquisition(Acquisition):
    """Ax's `Acquisition`, with the switch on for its calls. Saved clients hold its name."""

    def _construct_botorch_acquisition(self, *args: Any, **kwargs: Any) -> AcquisitionFunction:
        with self._accelerated():
            return super()._construct_botorch_acquisition(*args, **kwargs)

    def optimize(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Find the next points as Ax's `Acquisition.optimize` does, with the switch on."""
        with self._accelerated():
            return super().optimize(*args, **kwargs)

    @contextmanager
    def _accelerated(self) -> Iterator[None]:
        with self._seeded(), only_within("ax"):
            yield

    def _seeded(self) -> AbstractContextManager[None]:
        """Seed the global generators, from which BoTorch draws, anew for each trial."""
        seed = self.options.get(SEED_OPTION)
        if seed is None:
            return nullcontext()
        counts = [0 if X is None else len(X) for X in (self.X_observed, self.X_pending)]
        rng = np.random.default_rng([seed, *counts])
        return seeded_globals(draw_seed(rng), self.device or torch.device("cpu"))


register_acquisition(DropInAcquisition)
