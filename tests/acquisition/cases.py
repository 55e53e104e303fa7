"""One row for each acquisition function. Every row must pass all of test_contract.py."""

from dataclasses import dataclass, field

import torch
from botorch.sampling import SobolQMCNormalSampler

from botorch_ext import acquisition as A


@dataclass
class Case:
    cls: type
    options: dict = field(default_factory=dict)
    m: int = 1
    # The value at σ = 0, given an improvement of 2 in every output.
    limit: float = 0.0
    sampled: bool = False

    @property
    def q(self):
        return 2 if self.sampled else 1

    @property
    def log(self):
        return self.cls._log

    def __call__(self, model, best, unit=1.0, **kwargs):
        """Build it. `best` is a number, or has the outputs on its last axis."""
        options = {**self.options, **kwargs}
        if "t" in options:
            options["scale"] = unit
        if self.sampled:
            options.setdefault("sampler", SobolQMCNormalSampler(torch.Size([128]), seed=0))
        if isinstance(best, torch.Tensor):
            return self.cls(model, best if self.m > 1 else best.squeeze(-1), **options)
        return self.cls(model, [best] * self.m if self.m > 1 else best, **options)


CASES = [
    Case(A.MGFI, {"t": 1.0}, limit=torch.e),
    Case(A.LogMGFI, {"t": 1.0}, limit=torch.e),
    Case(A.GeneralizedExpectedImprovement, {"g": 3}, limit=8),
    Case(A.LogGeneralizedExpectedImprovement, {"g": 0}, limit=1),
    Case(A.LogGeneralizedExpectedImprovement, {"g": 1}, limit=2),
    Case(A.LogGeneralizedExpectedImprovement, {"g": 5}, limit=32),
    Case(A.WeightedExpectedImprovement, {"w": 0.7}, limit=1.4),
    Case(A.LogWeightedExpectedImprovement, {"w": 0.3}, limit=0.6),
    Case(A.MultipliedExpectedImprovement, m=2, limit=4),
    Case(A.LogMultipliedExpectedImprovement, m=2, limit=4),
    Case(A.qMultipliedExpectedImprovement, m=2, limit=4, sampled=True),
    Case(A.qLogMultipliedExpectedImprovement, m=2, limit=4, sampled=True),
    Case(A.MultipliedqExpectedImprovement, m=2, limit=4, sampled=True),
    Case(A.qLogMGFI, {"t": 1.0}, limit=torch.e, sampled=True),
    Case(A.qLogGeneralizedExpectedImprovement, {"g": 0}, limit=1, sampled=True),
    Case(A.qLogGeneralizedExpectedImprovement, {"g": 1}, limit=2, sampled=True),
    Case(A.qLogGeneralizedExpectedImprovement, {"g": 4}, limit=16, sampled=True),
]
