"""What a worker runs: the objective, with its start reported and its error kept readable."""

import contextvars
import pickle
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

import cloudpickle


def make_task(
    f: Callable[[Any], Any], x: Any, start_file: str | None, timeout: float | None
) -> Callable[[], Any]:
    """A call of `f(x)` for any executor.

    Args:
        start_file: Created when the call begins, so that the driver can time it.
        timeout: Where that file cannot be created, the worker keeps the time itself. It calls `f`
            on another thread, and after so many seconds leaves that behind and is free again.
    """
    return partial(_ByValue(_worker_function()), f, x, start_file, timeout)


class _ByValue:
    """A nested function that any pickler can send, and that unpickles as the bare function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (cloudpickle.dumps(self.function),)


def _worker_function() -> Callable[..., Any]:
    """All of it is nested, so that a worker need not import this package, and with it torch."""

    def report_start(start_file: str | None) -> bool:
        if start_file is None:
            return False
        try:
            with open(start_file, "w"):
                return True
        except OSError:
            return False

    def survives_pickling(error: Exception) -> bool:
        try:
            return str(pickle.loads(pickle.dumps(error))) == str(error)
        except Exception:
            return False

    def call(f: Callable[[Any], Any], x: Any) -> Any:
        try:
            return f(x)
        except Exception as error:
            if survives_pickling(error):
                raise
            text = "".join(traceback.format_exception(error)).strip()
        # Sent as it is, or as the context of another, the error would break a process pool.
        raise RuntimeError(text)

    def call_on_thread(f: Callable[[Any], Any], x: Any, timeout: float) -> Any:
        future: Future = Future()
        # Dask's `get_worker` and `worker_client` read the state of the task's own thread.
        dask_utils = sys.modules.get("distributed.utils")
        dask_state = dict(vars(dask_utils.thread_state)) if dask_utils else {}

        def run() -> None:
            if dask_utils:
                vars(dask_utils.thread_state).update(dask_state)
            try:
                future.set_result(call(f, x))
            except BaseException as error:
                future.set_exception(error)

        thread = threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True)
        thread.start()
        thread.join(timeout)
        if not future.done():
            raise TimeoutError(f"The evaluation took more than {timeout:g} s.")
        return future.result()

    def evaluate(
        f: Callable[[Any], Any], x: Any, start_file: str | None, timeout: float | None
    ) -> Any:
        if report_start(start_file) or timeout is None:
            return call(f, x)
        return call_on_thread(f, x, timeout)

    return evaluate
