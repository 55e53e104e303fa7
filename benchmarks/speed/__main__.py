"""Measure the speed tables. With --write they replace those on the pages that show them."""

import argparse
import importlib
import platform
import re
import warnings
from pathlib import Path

import botorch
import torch

from benchmarks.common import table
from benchmarks.speed.tables import DEFAULT_THREADS, Settings, set_threads

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "docs" / "benchmarks.md", ROOT / "benchmarks" / "results" / "speed.md"]
# Each table's function, by its module. Some of those import libraries that take seconds.
TABLES = {
    "many_steps": "many_runs",
    "many_runs": "many_runs",
    "many_counts": "many_runs",
    "iterations": "switch.iterations",
    "runs": "switch.iterations",
    "spaces": "switch.spaces",
    "ax_spaces": "switch.spaces",
    "programs": "switch.programs",
    "tutorials": "switch.tutorials",
    "look_ahead": "switch.tutorials",
    "pools": "switch.pools",
    "fits": "switch.fits",
    "small_calls": "switch.small",
    "memory": "switch.memory",
    "calls": "drop_in.comparison_tables",
    "arithmetic": "drop_in.arithmetic",
    "greedy": "searches",
    "frozen": "searches",
    "populations": "searches",
    "fitting": "searches",
    "optuna": "whole_runs",
    "busy": "whole_runs",
    "ax": "in_ax",
    "replicates": "replicates",
    "large_pools": "large",
    "many_results": "large",
    "diagnostics": "large",
    "counts": "counts",
    "scale": "scale",
}


def machine(device: str) -> str:
    """One sentence on where this runs."""
    cpu_info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpu_info.read_text()) if cpu_info.exists() else None
    hardware = model[1] if model else platform.processor()
    if device.startswith("cuda"):
        hardware = torch.cuda.get_device_name(device)
    return (
        f"{hardware}, on which PyTorch takes {DEFAULT_THREADS} threads by default; Python "
        f"{platform.python_version()}, torch {torch.__version__}, BoTorch {botorch.__version__}."
    )


def write(name: str, text: str) -> None:
    """Replace what stands between the two marks of that name, on the page that has them."""
    for page in PAGES:
        before, mark, rest = page.read_text().partition(f"<!-- {name} -->")
        _, end, after = rest.partition("<!-- end -->")
        if end:
            page.write_text(f"{before}{mark}\n\n{text}\n\n{end}{after}")
            return
    raise ValueError(f"No page has a place for the table {name!r}.")


def main() -> None:
    command_line = argparse.ArgumentParser(description=__doc__)
    command_line.add_argument("tables", nargs="*", default=list(TABLES), help=", ".join(TABLES))
    command_line.add_argument("--rows", nargs="*", default=[], help="only those that hold a word")
    command_line.add_argument("--data", type=Path, help="the folder of published tables")
    command_line.add_argument("--programs", type=Path, help="the folder of others' programs")
    command_line.add_argument("--device", default="cpu")
    command_line.add_argument("--dtype", default="float64", choices=["float64", "float32"])
    command_line.add_argument("--write", action="store_true")
    given = command_line.parse_args()
    if unknown := set(given.tables) - set(TABLES):
        command_line.error(f"there is no table {sorted(unknown)}")

    warnings.simplefilter("ignore")
    set_threads(1)
    to = {"device": given.device, "dtype": getattr(torch, given.dtype)}
    settings = Settings(to, given.rows, given.data, given.programs)
    print(machine(given.device))
    if given.write:
        write("machine", machine(given.device))
    for name in given.tables:
        if name == "replicates" and given.data is None:
            print("\nThe table of replicates needs --data.")
            continue
        if name == "programs" and given.programs is None:
            print("\nThe table of programs needs --programs.")
            continue
        measure = getattr(importlib.import_module(f"benchmarks.speed.{TABLES[name]}"), name)
        text = table(name, *measure(settings))
        if given.write:
            write(name, text)


if __name__ == "__main__":
    main()
