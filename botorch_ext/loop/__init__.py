"""A thin loop around the strategies: ask and tell, `minimize`, and the journal."""

from botorch_ext.loop.minimize import minimize
from botorch_ext.loop.optimizer import Optimizer
from botorch_ext.loop.recording.journal.file import JournalError
from botorch_ext.loop.showing.result import Result

__all__ = ["JournalError", "Optimizer", "Result", "minimize"]
