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
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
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


def timed(function: Callable[[], Any], seed: int = 0) -> tuple[float, Any]:
    """Seconds and result of one call, with a GPU drained on both sides of it."""

    def now() -> float:
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return time.perf_counter()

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


def evolve(algorithm: Any, problem: Any, budget: int) -> Tensor:
    """Every outcome of a plain pymoo run on a BoTorch problem, seeded as torch last was."""
    seen = []

    class Recorded(Problem):
        def _evaluate(self, x: Any, out: dict, *args: Any, **kwargs: Any) -> None:
            seen.append(problem(torch.from_numpy(x)))
            out["F"] = seen[-1].numpy()

    low, high = problem.bounds.numpy()
    task = Recorded(n_var=problem.dim, n_obj=problem.num_objectives, xl=low, xu=high)
    minimize(task, algorithm, ("n_eval", budget), seed=torch.initial_seed())
    return torch.cat(seen)[:budget]
