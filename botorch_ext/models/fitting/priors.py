"""The priors of the default GP, on inputs in the unit cube and outcomes of unit variance."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

# Two random categories lie about three times as far apart as two random numbers in [0, 1]. Twice
# that lengthscale puts more of the prior variance on main effects, and less on interactions.
CATEGORY_LENGTHSCALE_FACTOR = 6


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


class Expectations(NamedTuple):
    """What is believed of a function before its data are seen.

    Attributes:
        noise_free: It takes strong evidence to explain fine structure away as noise.
        smooth: From three inputs up, lengthscales are long. That helped the search for a target,
            and not that for a whole front.
    """

    noise_free: bool = False
    smooth: bool = False


NO_EXPECTATIONS = Expectations()


def default_priors(d: int, dtype: torch.dtype, expected: Expectations) -> Priors:
    """The priors for d inputs."""
    # float32 cannot factorise a matrix whose noise is a millionth of its variance.
    least_noise = 1e-6 if dtype == torch.float64 else 1e-4
    most_outputscale = 1e4 if dtype == torch.float64 else 10.0
    outputscale = LogNormal(mode=1.0, log_std=2.0, low=1e-2, high=most_outputscale)
    # Growing with √d keeps the model's complexity steady, as BoTorch's default does.
    if expected.noise_free:
        lengthscale = LogNormal(mode=0.17 * math.sqrt(d), log_std=1.1, low=0.005, high=1e3)
        noise = LogNormal(mode=1e-6, log_std=2.0, low=least_noise, high=10.0)
    else:
        lengthscale = LogNormal(mode=0.25 * math.sqrt(d), log_std=0.9, low=0.005, high=1e3)
        noise = LogNormal(mode=1e-4, log_std=4.0, low=least_noise, high=10.0)
    if expected.smooth:
        long_mode = min(0.5 * math.sqrt(d), 0.25 * (d - 1))
        lengthscale = replace(lengthscale, mode=max(long_mode, lengthscale.mode))
    return Priors(lengthscale, outputscale, noise)
