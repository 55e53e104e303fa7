"""`compare`: reading a study's arguments, and handing its groups of runs to workers."""

import os
import pickle
import traceback
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor, Future, as_completed
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import cloudpickle
import loky
import torch
from tqdm.auto import tqdm

from botorch_ext import _checks as check
from botorch_ext.loop.planning import default_design_size
from botorch_ext.loop.workers import check_executor, thread_limits
from botorch_ext.numerics.sampling import sharing_globals
from botorch_ext.study.folder import Subfolder, writable_folder
from botorch_ext.study.groups import Group, Harvest
from botorch_ext.study.methods import External, Method, read_method
from botorch_ext.study.problems import Instances, Problem, read_problem
from botorch_ext.study.results import Results
from botorch_ext.study.runs import Run

T = TypeVar("T")
# One number for all problems, or one for each by its name.
Size = int | Mapping[str, int]


def compare(
    methods: Mapping[str, Any],
    problems: Mapping[str, Any],
    budget: Size,
    q: Size = 1,
    n_init: Size | None = None,
    seeds: int | Iterable[int] = 100,
    device: torch.device | str | None = None,
    executor: Executor | str | None = None,
    folder: str | os.PathLike[str] | None = None,
    progress: bool = True,
    *,
    group_size: int | None = None,
) -> Results:
    """Run each method on each problem with each seed, advancing many runs as one tensor program.

    A run's initial design and noise depend on its problem and seed alone, so the methods are
    compared in pairs. Runs that cannot be advanced together go one by one through the loop of
    `minimize`, and the results say which did.

    A run that raises is left out with a warning, and the others go on. If a method or a problem
    has no finished run in the end, `RuntimeError` is raised. That, or Ctrl-C, carries the finished
    runs as the exception's `results`.

    Args:
        methods: By name: a strategy; a function of the model and a `strategies.Data` that returns
            an acquisition function; a `Method`; or an `External`.
        problems: By name: one of BoTorch's test problems, with its bounds, direction, noise and
            constraints; a `Problem`; or `Instances`.
        budget: The evaluations of a run, the initial design included. This, `q` and `n_init` may
            each be a dict with a number for each problem.
        q: The size of a batch.
        n_init: The size of the initial design. By default as in `minimize`.
        seeds: How many, counted from 0, or a list of them.
        device: Where the data and the models live. By default where each problem's bounds do.
        executor: None runs everything in this process, and "processes" in one for each core. Any
            `concurrent.futures.Executor` is used as it is, and left running.
        folder: Where each group of runs is saved as it ends. A later call runs only what is
            missing there. It runs afresh a method or problem whose code or values have changed.
        progress: Show a progress bar.
        group_size: The most runs that are advanced together. By default as many as pay on a CPU,
            or fit the memory of a GPU.

    Returns:
        Every run, with tables and a plot.

    Example:
        >>> from botorch.test_functions import Branin
        >>> from botorch_ext import acquisition, strategies, study
        >>> def cooled(model, data):
        ...     t = 2 / (1 + data.iteration)
        ...     return acquisition.LogMGFI(model, data.best_f, t, scale="std")
        >>> methods = {"EI": strategies.SingleCriterion(), "cooled": cooled}
        >>> results = study.compare(methods, {"Branin": Branin()}, 10, seeds=8, progress=False)
        >>> results.to_frame().shape
        (160, 6)
    """
    check_executor(executor)
    if group_size is not None:
        check.count("group_size", group_size)
    cells = _cells(
        _read_each("methods", methods, read_method),
        _read_each("problems", problems, read_problem),
        {"budget": budget, "q": q, "n_init": n_init},
        _read_seeds(seeds),
        None if device is None else torch.device(device),
    )
    study = _Study(cells, folder)
    groups = [
        group for cell in study.missing() for group in cell.split(group_size, executor is not None)
    ]
    total = sum(len(cell.seeds) * cell.budget for cell in cells)
    to_do = sum(len(group.seeds) * group.budget for group in groups)
    bar = tqdm(total=total, initial=total - to_do, unit="eval", disable=not progress)
    try:
        with bar:
            if executor is None:
                _run_here(groups, study, bar)
            elif groups:
                _run_on(executor, groups, study, bar)
    except BaseException as error:
        error.results = study.results()  # type: ignore[attr-defined]
        raise
    finally:
        study.close()
    results = study.results()
    _report_failures(results)
    return results


# The arguments


def _read_each(argument: str, given: object, read: Callable[[Any], T]) -> dict[str, T]:
    if not (isinstance(given, Mapping) and given and all(isinstance(key, str) for key in given)):
        raise ValueError(f"`{argument}` must be a dict from names to {argument}; got {given!r}.")
    entries = {}
    for name, entry in given.items():
        try:
            entries[name] = read(entry)
        except TypeError as error:
            raise TypeError(f"`{argument}[{name!r}]`: {error}") from None
    return entries


def _read_seeds(seeds: int | Iterable[int]) -> list[int]:
    if not isinstance(seeds, Iterable):
        return list(range(check.count("seeds", seeds)))
    listed = [check.count("seeds", seed, 0) for seed in seeds]
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"`seeds` must be a count, or a list without repeats; got {listed}.")
    return listed


def _size_for(problem: str, argument: str, size: Size | None) -> int | None:
    if isinstance(size, Mapping):
        if problem not in size:
            raise ValueError(f"`{argument}` has no number for the problem {problem!r}.")
        size = size[problem]
    return None if size is None and argument == "n_init" else check.count(argument, size)


def _cells(
    methods: dict[str, Method | External],
    problems: dict[str, Problem | Instances],
    sizes: dict[str, Size | None],
    seeds: list[int],
    device: torch.device | None,
) -> list[Group]:
    """A group of all the seeds for each problem and method. Whatever cannot run is refused now."""
    cells = []
    for problem_name, problem in problems.items():
        budget, q, n_init = (_size_for(problem_name, *item) for item in sizes.items())
        assert budget is not None and q is not None
        context = f"The problem {problem_name!r}"
        try:
            instance = problem.instance(seeds[0])
            space = instance.space_on(device)
            if n_init is None:
                n_init = min(default_design_size(space, budget, q), budget)
            for method_name, method in methods.items():
                context = f"The method {method_name!r} on {problem_name!r}"
                own_q = q
                own_budget = budget
                if isinstance(method, Method):
                    method.definition_for(instance)
                    own_q = method.q or q
                    own_budget = method.budget or budget
                if n_init > own_budget:
                    raise ValueError(
                        f"`budget` is {own_budget}, and counts `n_init`, which is {n_init}."
                    )
                cell = Group(
                    names=(method_name, problem_name),
                    method=method,
                    problem=problem,
                    seeds=seeds,
                    budget=own_budget,
                    q=check.batch_size(own_q),
                    n_init=n_init,
                    device=device,
                )
                cells.append(cell)
        except ValueError as error:
            raise ValueError(f"{context} cannot be run. {error}") from error
    return cells


# The runs


class _Study:
    """The runs that are finished, in memory and in any folder, and the errors of the others."""

    def __init__(self, cells: list[Group], folder: str | os.PathLike[str] | None) -> None:
        self.cells = cells
        self.subfolders: dict[tuple[str, str], Subfolder] = {}
        if folder is not None:
            path = writable_folder(folder)
            self.subfolders = {cell.names: Subfolder(path, cell) for cell in cells}
        self.runs: dict[tuple[str, str], dict[int, Run]] = {cell.names: {} for cell in cells}
        for names, subfolder in self.subfolders.items():
            self.runs[names] = subfolder.load()
        self.errors: dict[tuple[str, str, int], str] = {}

    def missing(self) -> list[Group]:
        """For each method and problem that lacks some runs, a group of those."""
        groups = [
            replace(cell, seeds=[seed for seed in cell.seeds if seed not in self.runs[cell.names]])
            for cell in self.cells
        ]
        return [group for group in groups if group.seeds]

    def add(self, group: Group, harvest: Harvest) -> None:
        self.runs[group.names] |= {run.seed: run for run in harvest.runs}
        self.errors |= {(*group.names, seed): error for seed, error in harvest.errors.items()}
        if self.subfolders:
            self.subfolders[group.names].save(harvest.runs)

    def close(self) -> None:
        for subfolder in self.subfolders.values():
            subfolder.link_present_state()

    def results(self) -> Results:
        found = (self.runs[cell.names].get(seed) for cell in self.cells for seed in cell.seeds)
        return Results([run for run in found if run is not None], self.errors)


def _run_here(groups: list[Group], study: _Study, bar: tqdm) -> None:
    for group in groups:
        bar.set_postfix_str(" on ".join(group.names))
        at_end = bar.n + len(group.seeds) * group.budget
        study.add(group, group.run(bar.update))
        bar.update(at_end - bar.n)


def _run_on(executor: Executor | str, groups: list[Group], study: _Study, bar: tqdm) -> None:
    with ExitStack() as stack:
        if isinstance(executor, str):
            count = min(loky.cpu_count(), len(groups))
            pool = loky.ProcessPoolExecutor(count, env=thread_limits(count))
            stack.callback(pool.shutdown, kill_workers=True)
            executor = pool
        assert isinstance(executor, Executor)
        futures: dict[Future, Group] = {}
        for group in groups:
            future = executor.submit(_Job(group))
            stack.callback(future.cancel)
            futures[future] = group
        for future in as_completed(futures):
            group = futures[future]
            try:
                harvest = future.result()
            except Exception:
                # The worker was lost, or the group could not be sent to it.
                harvest = Harvest(errors=dict.fromkeys(group.seeds, traceback.format_exc().strip()))
            study.add(group, harvest)
            bar.update(len(group.seeds) * group.budget)


class _Job:
    """A group's call on an executor. Any pickler can send it, with the lambdas that it holds."""

    def __init__(self, group: Group) -> None:
        self.group = group

    def __call__(self) -> Harvest:
        # It was not sent anywhere, and so runs on a thread beside other groups.
        with sharing_globals():
            return self.group.run()

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (cloudpickle.dumps(partial(Group.run, self.group)),)


def _report_failures(results: Results) -> None:
    """Warn of runs and evaluations that failed; raise if a method or a problem has nothing else."""
    methods = {run.method for run in results.runs}
    problems = {run.problem for run in results.runs}
    by_cell: dict[tuple[str, str], dict[int, str]] = {}
    for (method, problem, seed), reason in sorted(results.failures.items()):
        by_cell.setdefault((method, problem), {})[seed] = reason

    fatal = None
    for (method, problem), reasons in by_cell.items():
        message = (
            f"The method {method!r} on the problem {problem!r} raised with the seeds "
            f"{check.listed(reasons)}. The first error:\n\n{next(iter(reasons.values()))}"
        )
        if fatal is None and (method not in methods or problem not in problems):
            fatal = message
        else:
            warnings.warn(f"{message}\n\nThose runs are left out.", RuntimeWarning, stacklevel=3)

    with_errors = {
        run.problem: run.first_error for run in reversed(results.runs) if run.first_error
    }
    for problem, reason in with_errors.items():
        warnings.warn(
            f"Some evaluations of the problem {problem!r} failed. Their values are NaN, and their "
            f"runs went on. The first reason:\n\n{reason}",
            RuntimeWarning,
            stacklevel=3,
        )
    if fatal is not None:
        error = RuntimeError(
            f"{fatal}\n\nThe {len(results.runs)} runs that finished are this exception's `results`."
        )
        error.results = results  # type: ignore[attr-defined]
        raise error
