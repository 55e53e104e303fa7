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
    "plot",
    "test_functions",
]
METHODS = ["propose", "ask", "tell", "result", "pending", "converged", "close"]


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
            # A file's docstring holds the arguments that its classes share.
            if (
                "take" in (shared := inspect.getdoc(importlib.import_module(source)) or "")
                and "\n    " in shared
            ):
                parts.append(f"```text\n{shared}\n```")
            for name, thing in sorted(things.items()):
                if thing.__module__ == source:
                    seen.add(thing)
                    parts.append(_entry(name, thing))
                    parts += [
                        _entry(f"{name}.{key}", vars(thing)[key])
                        for key in METHODS
                        if key in vars(thing)
                    ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    (Path(__file__).parent / "api.md").write_text(render())
