"""Problems, timers and tables that the benchmarks share."""

import argparse
import gc
import platform
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import botorch
import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from torch import Tensor

RESULTS = Path(__file__).parent / "results"


def parser(description: str | None, sections: Iterable[str] = ()) -> argparse.ArgumentParser:
    """A command line that names sections to run, by default all."""
    result = argparse.ArgumentParser(description=description)
    if sections := list(sections):
        result.add_argument("sections", nargs="*", default=sections, help=", ".join(sections))
    result.add_argument("--threads", type=int, default=1)
    return result


def start(arguments: argparse.Namespace) -> None:
    """Set the threads, which both sides of a comparison share, and say where this ran."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(arguments.threads)
    versions = f"torch {torch.__version__}, BoTorch {botorch.__version__}"
    print(f"{platform.machine()}, threads: {arguments.threads}, {versions}")


def run_sections(description: str | None, *functions: Callable[[], None]) -> None:
    """The whole command line of a benchmark whose sections take no arguments."""
    sections = {function.__name__: function for function in functions}
    arguments = parser(description, sections).parse_args()
    start(arguments)
    for name in arguments.sections:
        sections[name]()


def timed(
    function: Callable[[], Any], seed: int = 0, clock: Callable[[], float] = time.perf_counter
) -> tuple[float, Any]:
    """Seconds and result of one call, with a GPU drained on both sides of it."""

    def now() -> float:
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return clock()

    # A collection of all that earlier work has left would land in one side's time.
    gc.collect()
    gc.freeze()
    torch.manual_seed(seed)
    begin = now()
    result = function()
    return now() - begin, result


def peak_memory() -> float:
    """That of this process in MiB, on Linux. `ru_maxrss` would start from its parent's."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Print a Markdown table, each row as soon as it is ready, and return it."""
    print(f"\n{title}\n")
    lines = []
    for cells in chain([header, ["---"] * len(header)], rows):
        lines.append(f"| {' | '.join(map(_cell, cells))} |")
        print(lines[-1], flush=True)
    return "\n".join(lines)


def _cell(value: Any) -> str:
    """A list has one figure for each problem."""
    if isinstance(value, list):
        return ", ".join(map(_cell, value))
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def observe(problem: Any, n: int, seed: int, **to: Any) -> tuple[Tensor, Tensor, Tensor]:
    """n uniform points, the negated problem's values there, and its bounds."""
    generator = torch.Generator().manual_seed(seed)
    unit = torch.rand(n, problem.dim, dtype=torch.float64, generator=generator)
    X = torch.lerp(*problem.bounds, unit)
    return X.to(**to), -problem(X).view(n, -1).to(**to), problem.bounds.to(**to)


def fit_stock(X: Tensor, Y: Tensor, bounds: Tensor) -> SingleTaskGP:
    """BoTorch's default GP, fitted by BoTorch."""
    model = SingleTaskGP(X, Y, input_transform=Normalize(X.shape[1], bounds=bounds))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def nsga2_front(f: Callable[[np.ndarray], np.ndarray], bounds: np.ndarray, m: int) -> np.ndarray:
    """The front of m minimised objectives after 50,000 evaluations of NSGA-II, as a reference."""

    class Vectorised(Problem):
        def _evaluate(self, x: Any, out: dict, *args: Any, **kwargs: Any) -> None:
            out["F"] = np.nan_to_num(f(x), nan=np.inf)

    problem = Vectorised(n_var=bounds.shape[1], n_obj=m, xl=bounds[0], xu=bounds[1])
    return minimize(problem, NSGA2(500), ("n_gen", 100), seed=0).F
