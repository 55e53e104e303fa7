"""The priors of the default GP, on inputs in the unit cube and outcomes of unit variance."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch

# Two random categories lie about three times as far apart as two random numbers in [0, 1].
CATEGORY_LENGTHSCALE_FACTOR = 3


@dataclass(frozen=True)
class LogNormal:
    """A log-normal prior, by its mode and the standard deviation of its log, within limits."""

    mode: float
    log_std: float
    low: float
    high: float


class Priors(NamedTuple):
    """One for each kind of hyperparameter."""

    lengthscale: LogNormal
    outputscale: LogNormal
    noise: LogNormal


def default_priors(d: int, dtype: torch.dtype, noise_free: bool) -> Priors:
    """The priors for d inputs.

    With `noise_free` they expect no noise, so that it takes strong evidence to explain fine
    structure away.
    """
    # float32 cannot factorise a matrix whose noise is a millionth of its variance.
    least_noise = 1e-6 if dtype == torch.float64 else 1e-4
    most_outputscale = 1e4 if dtype == torch.float64 else 10.0
    outputscale = LogNormal(mode=1.0, log_std=2.0, low=1e-2, high=most_outputscale)
    # Growing with √d keeps the model's complexity steady, as BoTorch's default does.
    if noise_free:
        # With few inputs it is shorter: there a long one has kept runs in the wrong basin.
        mode = min(0.5 * math.sqrt(d), max(0.25 * (d - 1), 0.17))
        lengthscale = LogNormal(mode=mode, log_std=1.1, low=0.005, high=1e3)
        noise = LogNormal(mode=1e-6, log_std=2.0, low=least_noise, high=10.0)
    else:
        lengthscale = LogNormal(mode=0.25 * math.sqrt(d), log_std=0.9, low=0.005, high=1e3)
        noise = LogNormal(mode=1e-4, log_std=4.0, low=least_noise, high=10.0)
    return Priors(lengthscale, outputscale, noise)
