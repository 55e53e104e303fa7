"""Write api.md from the signatures and docstrings of everything that the package exports."""

import importlib
import inspect
import textwrap
from pathlib import Path
from typing import Any

MODULES = [
    "models",
    "acquisition",
    "optim",
    "targeting",
    "strategies",
    "",
    "loop",
    "integration.optuna",
    "integration.ax",
    "plot",
    "test_functions",
]
# The members that get an entry of their own, by class.
MEMBERS = {
    "Optimizer": ["ask", "tell", "abandon", "predict", "result", "pending", "converged", "close"],
    "Result": ["to_frame"],
    "Problem": ["num_objectives", "turn"],
    "Step": [
        "model",
        "believer",
        "best",
        "believed_best",
        "taken",
        "after",
        "sample",
        "maximize",
        "best_of_each",
        "top_up",
    ],
    "Strategy": ["propose", "choose", "run", "define_problem"],
}


def _signature(name: str, thing: Any) -> str:
    if isinstance(thing, property) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return name
    signature = inspect.signature(thing)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    text = name + str(signature.replace(parameters=bare, return_annotation=signature.empty))
    return textwrap.fill(text, 100, subsequent_indent="    ")


def _entry(name: str, thing: Any) -> str:
    return f"### {name}\n\n```text\n{_signature(name, thing)}\n\n{inspect.getdoc(thing)}\n```"


def render() -> str:
    """The whole page."""
    parts, seen = ["# API\n\n`make docs` writes this page from the docstrings."], set()
    for suffix in MODULES:
        module = importlib.import_module(f"botorch_ext.{suffix}".rstrip("."))
        parts += [f"## {module.__name__}", inspect.getdoc(module) or ""]
        things = {name: getattr(module, name) for name in module.__all__}
        things = {name: t for name, t in things.items() if callable(t) and t not in seen}
        for source in sorted({thing.__module__ for thing in things.values()}):
            for name, thing in sorted(things.items()):
                if thing.__module__ == source:
                    seen.add(thing)
                    parts.append(_entry(name, thing))
                    for member in MEMBERS.get(name, []):
                        parts.append(_entry(f"{name}.{member}", vars(thing)[member]))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    (Path(__file__).parent / "api.md").write_text(render())
