"""Changing GPyTorch's and BoTorch's settings safely when there are several threads.

Those settings are attributes of classes, and so belong to the whole process. A thread sees what
another has set, and two blocks that overlap can leave a setting changed for good.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gpytorch
from botorch.settings import validate_input_scaling

_LAZY: Any = gpytorch.settings.lazily_evaluate_kernels
_FLAG: Any = _LAZY.__base__
_lock = threading.RLock()
# For each thread within `lazy_kernels`, the values that it has given the setting, in order.
_values_by_thread: dict[int, list[bool]] = {}


@contextmanager
def lazy_kernels() -> Iterator[None]:
    """In this block and thread, calling a kernel gives a `LazyEvaluatedKernelTensor`.

    That object shows which kernel a model uses, and on which features. GPyTorch turns
    `lazily_evaluate_kernels` off whenever any thread evaluates a kernel, so while such a block is
    open, the setting's methods are replaced by ones that keep a value for this thread alone.
    """
    thread = threading.get_ident()
    with _lock:
        if not _values_by_thread:
            for name, method in _METHODS.items():
                setattr(_LAZY, name, method)
        values = _values_by_thread.setdefault(thread, [])
    values.append(True)
    try:
        yield
    finally:
        values.pop()
        with _lock:
            if not values:
                del _values_by_thread[thread]
            if not _values_by_thread:
                for name in _METHODS:
                    delattr(_LAZY, name)


def _is_on(cls: Any) -> bool:
    values = _values_by_thread.get(threading.get_ident())
    return values[-1] if values else _FLAG.on.__func__(cls)


def _enter(setting: Any) -> None:
    if values := _values_by_thread.get(threading.get_ident()):
        values.append(setting.state)
    else:
        _FLAG.__enter__(setting)


def _exit(setting: Any, *exception: object) -> None:
    if values := _values_by_thread.get(threading.get_ident()):
        values.pop()
    else:
        _FLAG.__exit__(setting, *exception)


_METHODS = {"on": classmethod(_is_on), "__enter__": _enter, "__exit__": _exit}
_construction_lock = threading.RLock()


@contextmanager
def data_taken_as_given() -> Iterator[None]:
    """A GP that is built in this block does not check the scale of its data, or raise its noise."""
    least_noise = gpytorch.settings.min_fixed_noise
    with _construction_lock, validate_input_scaling(False), least_noise(0.0, 0.0):
        yield
