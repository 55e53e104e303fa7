"""A new strategy joins the contract by a row here."""

from botorch_ext import strategies as S

SINGLE = {
    "auto": S.Auto(),
    **{name: S.SingleCriterion(name) for name in ("ei", "pi", "mean", "ucb", "wei", "gei", "mgfi")},
    "wei-greedy": S.SingleCriterion("wei", 0.8),
    "mgfi-linear": S.SingleCriterion("mgfi", S.Linear()),
    "believer": S.KrigingBeliever(),
    **{f"liar-{lie}": S.ConstantLiar(lie) for lie in ("min", "mean", "max", "mix")},
    **{f"multi-{name}": S.MultiInstance(name) for name in ("ucb", "ucb_lognormal", "mgfi")},
    "mgei": S.MGEI(),
    "scalarization": S.RandomScalarization(),
    "niching": S.Niching(),
    "niching-unfilled": S.Niching(fill=False),
    "niching-wei": S.Niching(criterion="wei", parameter=0.8),
    "liar-gei": S.ConstantLiar("mean", criterion="gei"),
    "ei-evolution": S.SingleCriterion(search="evolution"),
    "multi-evolution": S.MultiInstance("mgfi", cooling=S.Logarithmic(), search="evolution"),
    "hybrid-screened": S.SMBOEA(screened=True),
    "niching-thesis": S.Niching(polish=False),
    "mgfi-thesis": S.SingleCriterion("mgfi", scale="range"),
    "hybrid-conditioned": S.SMBOEA(conditioned=True),
    "piei": S.PIEI(),
    "moi": S.MOIMBO(),
    "moi-paper": S.MOIMBO(brood=1),
    "moi-ei": S.MOIMBO("ei", "nb", "hv"),
    "portfolio": S.Portfolio(),
    **{f"hybrid-{filler}": S.SMBOEA(filler) for filler in ("ea", "random", "lhs")},
    "hybrid-filling": S.SMBOEA(space_filling=True),
}
SEVERAL = {
    "front": S.Front(),
    "targeted": S.Targeted(),
    "targeted-paper": S.Targeted(widen=False),
    "targeted-unguarded": S.Targeted(widen=False, safeguards=False),
    "mspot": S.MSPOT(),
    "mspot-forest": S.MSPOT("forest", archive=True),
    "mspot-mars-nsga2": S.MSPOT("mars", "nsga2", evaluations=80),
    "mspot-linear": S.MSPOT("linear"),
    "mspot-smsemoa": S.MSPOT("gp", "smsemoa", evaluations=80),
}
MODEL_FREE = {"random": S.RandomSearch(), "lhs": S.LatinHypercube(), "ea": S.Evolution()}
ALL = SINGLE | SEVERAL | MODEL_FREE
