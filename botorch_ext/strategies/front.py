"""The whole Pareto front."""

from collections.abc import Sequence
from dataclasses import replace
import os
import numpy as np
import torch
from torch import Tensor

from botorch_ext import _checks as check
from botorch_ext.acquisition.batch.front_gain import FRONT_DRAWS, MOST_BOXES, FrontGain
from botorch_ext.acquisition.probing.outcomes import Outcomes
from botorch_ext.acquisition.readers.reading import GivenGain
from botorch_ext.numerics.improvement.hypervolume import non_dominated_boxes
from botorch_ext.numerics.outcomes.dominance import feasible_front, non_dominated
from botorch_ext.strategies.core.step import Step
from botorch_ext.strategies.core.strategy import Strategy
from botorch_ext.strategies.targeted.strategy import Targeted
from botorch_ext.acquisition.constrained import log_hypervolume_improvement

K = {"margin": 0.1, "warp": 1.0, "sig": 1.0, "inc": 16}


class Front(Strategy):
    most_objectives = check.MAX_OBJECTIVES
    honours_constraints = True
    expects_no_noise = True

    def __init__(self, ref_point=None) -> None:
        self.ref_point = ref_point

    def choose(self, step: Step, q: int) -> Tensor:
        m = step.problem.num_objectives
        Y = step.Y.double().cpu().numpy()
        front = feasible_front(Y, m)
        if not len(front):
            return Targeted().run(step, q)
        nadir = front.min(0)
        extent = np.ptp(front, axis=0)
        spread = np.ptp(Y[:, :m], axis=0)
        extent = np.where(extent > 0, extent, np.where(spread > 0, spread, 1.0))
        ref = nadir - K["margin"] * extent
        if K.get("worst") and step.iteration % K["worst"] == 0:
            ref = np.minimum(ref, Y[:, :m].min(0) - 0.1 * spread)
        if K["warp"]:
            s = K["warp"] * extent
            gap = (ref - Y[:, :m]).clip(min=0)
            Y = Y.copy()
            Y[:, :m] = np.where(gap > 0, ref - s * np.log1p(gap / s), Y[:, :m])
            step = replace(step, Y=step.box.tensor(Y))
        if K.get("pre"):
            step.source.noise_free = False
        crit = log_hypervolume_improvement(step.model, step.box.tensor(ref), front, K["sig"])
        rows = np.flatnonzero(non_dominated(Y[:, :m]))
        return step.maximize(crit, q, step.sample(step.X[rows.tolist()]))
