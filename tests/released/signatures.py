"""The public signatures as plain data. Run at a release, it prints what `signatures.json` holds."""

import importlib
import inspect
import json

LAYERS = ["models", "acquisition", "optim", "accel", "targeting", "space", "strategies", "loop"]
OTHERS = ["test_functions", "plot", "integration.ax", "integration.optuna"]
MODULES = ["botorch_ext", *(f"botorch_ext.{name}" for name in LAYERS + OTHERS)]


def parameters(function):
    """(name, kind, default) of each parameter; the default is None if there is none."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def own_members(cls):
    """The public members that a class gets from this package, `Strategy`'s counted only once."""
    bases = [base for base in cls.__mro__ if base.__module__.startswith("botorch_ext")]
    bases = [base for base in bases if base is cls or base.__name__ != "Strategy"]
    return sorted({name for base in bases for name in vars(base) if not name.startswith("_")})


def describe(thing):
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return None
    return parameters(thing)


def public_signatures():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing = getattr(module, name)
            found[f"{module.__name__}:{name}"] = describe(thing)
            for member in own_members(thing) if inspect.isclass(thing) else []:
                found[f"{module.__name__}:{name}.{member}"] = describe(getattr(thing, member))
    return found


if __name__ == "__main__":
    lines = (
        f"{json.dumps(key)}: {json.dumps(value)}" for key, value in public_signatures().items()
    )
    print("{\n" + ",\n".join(lines) + "\n}")
