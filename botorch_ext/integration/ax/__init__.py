"""A generation strategy for Ax. It needs the extra `ax`.

Import this before loading a client that was saved with one.
"""

from botorch_ext.integration.hosts import require

require("ax")

from botorch_ext.integration.ax.strategy import generation_strategy  # noqa: E402

__all__ = ["generation_strategy"]
