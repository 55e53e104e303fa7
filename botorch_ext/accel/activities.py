"""What a program does outside the accelerated functions, found by sampling its call stacks.

Nothing is patched for this, so it sees any model's `posterior` and any hand-written loop.
"""

import _thread  # noqa: PLC2701
import sys
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from types import FrameType

IMPORTS = "imports"
NUTS = "NUTS"
POSTERIOR = "direct calls of `posterior`"
ACQUISITION = "direct calls of acquisition functions"
TRAINING = "training loops and direct calls of GPyTorch"

# In seconds.
_INTERVAL = 0.01
_SAMPLERS = ("pyro", "numpyro")
_TRAINING_MODULES = ("gpytorch.", "linear_operator.", "torch.autograd", "torch.optim.")
# Time in these is that of the code which calls them.
_TOOLS = {"numpy", "scipy", "torch", "typing_extensions", *sys.stdlib_module_names}


def activity_of(frame: FrameType | None) -> tuple[str, bool]:
    """What the stack that ends in a frame is doing, and whether that is one of the known kinds.

    The outermost call of a known kind names it. Without one, the innermost library does.
    """
    stack = []
    while frame is not None:
        stack.append((str(frame.f_globals.get("__name__")), frame.f_code.co_qualname))
        frame = frame.f_back
    for module, function in reversed(stack):
        if (activity := _known_activity(module, function)) is not None:
            return activity, True
    packages = (module.partition(".")[0] for module, _ in stack)
    package = next((name for name in packages if name not in _TOOLS), "__main__")
    return "the program's own code" if package == "__main__" else package, False


def _known_activity(module: str, function: str) -> str | None:
    package = module.partition(".")[0]
    method = function.rpartition(".")[2]
    if module.endswith("importlib._bootstrap") or package == "_frozen_importlib":
        return IMPORTS
    if package in _SAMPLERS or function == "fit_fully_bayesian_model_nuts":
        return NUTS
    if module.startswith(_TRAINING_MODULES):
        return TRAINING
    if package != "botorch" or "<locals>" in function:
        # A local function is the wrapper of one of BoTorch's decorators.
        return None
    if method == "posterior" or module.startswith("botorch.posteriors"):
        return POSTERIOR
    if module.startswith("botorch.acquisition") and method in ("forward", "__init__"):
        return ACQUISITION if method == "forward" else "building acquisition functions"
    if module.startswith("botorch.models"):
        return "building models" if method == "__init__" else "other methods of BoTorch's models"
    return f"`{function}`"


@contextmanager
def sampled(seconds: dict[str, float], busy_threads: Collection[int]) -> Iterator[None]:
    """Add up the time of each activity within the block, in the threads that are not busy.

    Other threads than the caller's may be idle, so only their known kinds of call count.
    """
    caller = threading.get_ident()
    is_over = False

    def sample() -> None:
        last = time.perf_counter()
        while not is_over:
            time.sleep(_INTERVAL)
            now = time.perf_counter()
            for thread, frame in sys._current_frames().items():
                if is_over or thread in busy_threads:
                    continue
                activity, is_known = activity_of(frame)
                if is_known or thread == caller:
                    seconds[activity] = seconds.get(activity, 0.0) + now - last
            # A frame that is kept would keep the program's variables alive.
            del frame
            last = now

    # Unlike one of `threading`, this thread is not among those that the program can list or join.
    _thread.start_new_thread(sample, ())
    try:
        yield
    finally:
        is_over = True
