"""A thin loop around the strategies: ask and tell, `minimize`, and the journal."""

from botorch_ext.loop.journal.file import JournalError
from botorch_ext.loop.minimize import minimize
from botorch_ext.loop.optimizer import Optimizer
from botorch_ext.loop.result import Result

__all__ = ["JournalError", "Optimizer", "Result", "minimize"]
