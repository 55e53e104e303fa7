"""A synthetic problem of the shape of Rehbach et al.'s flow simulation."""

from benchmarks.common import run_sections, table
from botorch_ext import strategies, study
from botorch_ext.test_functions import SyntheticESP


def slots() -> None:
    precipitator = SyntheticESP()
    methods = {
        name: getattr(strategies, name)()
        for name in ("Auto", "SMBOEA", "Evolution", "RandomSearch")
    }
    problems = {"slots": study.Problem(precipitator, precipitator.space)}
    runs = study.compare(methods, problems, 150, q=5, seeds=3, progress=False).summary()
    medians = runs.groupby("method", sort=False)[["best", "seconds"]].median()
    title = "49 synthetic slots, 150 evaluations, medians of 3"
    table(title, ["strategy", "best", "seconds"], medians.itertuples())


if __name__ == "__main__":
    run_sections(__doc__, slots)
