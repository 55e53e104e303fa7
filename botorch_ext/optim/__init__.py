"""Maximisers of criteria."""

from botorch_ext.numerics.box import Box
from botorch_ext.optim.drop_in.continuous import explain, optimize_acqf
from botorch_ext.optim.drop_in.discrete import optimize_acqf_discrete, optimize_acqf_mixed
from botorch_ext.optim.generators.evolution import gen_candidates_evolution
from botorch_ext.optim.generators.lbfgs import gen_candidates_lbfgs
from botorch_ext.optim.greedy import optimize_acqf_greedy
from botorch_ext.optim.higa import optimize_acqf_higa
from botorch_ext.optim.moi import optimize_acqf_moi
from botorch_ext.optim.niching.optimize import gen_candidates_niching, optimize_acqf_niching

__all__ = [
    "Box",
    "explain",
    "gen_candidates_evolution",
    "gen_candidates_lbfgs",
    "gen_candidates_niching",
    "optimize_acqf",
    "optimize_acqf_discrete",
    "optimize_acqf_greedy",
    "optimize_acqf_higa",
    "optimize_acqf_mixed",
    "optimize_acqf_moi",
    "optimize_acqf_niching",
]
