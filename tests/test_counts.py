"""Launches and waits decide the speed on a GPU, and can be counted without one."""

import functools

import pytest
import torch

from benchmarks.speed.counts import Count, workloads
from benchmarks.speed.many_runs import counts_of_an_iteration

# The operations and synchronisations of one iteration. Any further wait for the device is a
# regression, and so is a quarter more operations; a few more for a new check are not.
ALLOWANCE = 1.25
LIMITS = {
    "the fit's likelihood, fused": (62, 2),
    "the fit's likelihood, by autograd": (62, 3),
    "log EI in gen_candidates_lbfgs": (100, 1),
    "log mEI in gen_candidates_lbfgs": (105, 1),
    "greedy q-EI": (115, 1),
    "greedy q-GEI, g = 3": (180, 1),
    "greedy q-MGFI": (140, 1),
    "greedy q-mEI": (195, 1),
    "greedy q-MGFI, noisy and constrained": (165, 1),
    "greedy hypervolume gain": (140, 1),
    "greedy q-MGFI on a sum of kernels": (200, 1),
    "log EI under linear constraints": (200, 1),
    "q-EI, value and gradient": (270, 0),
    "q-GEI, g = 3, value and gradient": (315, 0),
    "q-MGFI, value and gradient": (250, 0),
    "q-mEI, value and gradient": (190, 0),
    "niching, 4 peaks": (105, 0.2),
    "HIGA, 4 points": (145, 0),
}
built = functools.cache(workloads)


@pytest.mark.parametrize("name", LIMITS)
@pytest.mark.parametrize("size", [1, 3])
def test_the_counts_hold_whatever_the_restarts_draws_and_objectives(name, size):
    operations, synchronisations = built(size)[name]()
    assert 0 < operations <= ALLOWANCE * LIMITS[name][0] and synchronisations <= LIMITS[name][1]


def test_the_counter_sees_each_kind_of_wait():
    x = torch.arange(3.0)
    for wait in (lambda: x.sum().item(), lambda: bool(x[0]), x.tolist, x.numpy, lambda: x[x > 0]):
        assert Count.of(wait)[1] == 1
        with torch.inference_mode():
            assert Count.of(wait)[1] == 1


def test_the_counts_do_not_grow_with_the_number_of_problems(device):
    few, many = (counts_of_an_iteration(R, 12, device) for R in (2, 40))
    assert (many <= few).all() and (few[:, 1] <= 2).all()
