"""List the benchmarks, by the question that each answers."""

import ast
from pathlib import Path

ROOT = Path(__file__).parent


def summary(path: Path) -> str:
    """The first line of a module's docstring, read without importing it."""
    return (ast.get_docstring(ast.parse(path.read_text())) or "").partition("\n")[0]


for package in sorted(ROOT.glob("*/__init__.py")):
    print(f"\n{summary(package)}")
    for path in sorted(package.parent.glob("*.py")):
        if 'if __name__ == "__main__"' in path.read_text():
            name = f"benchmarks.{package.parent.name}.{path.stem}".removesuffix(".__main__")
            print(f"  python -m {name}\n      {summary(path)}")
