"""Many runs compared: methods times problems times seeds, advanced together as one tensor program.

The tables need pandas and statsmodels, and the plot matplotlib. The extra `study` installs them.
"""

from botorch_ext.study.comparison import compare
from botorch_ext.study.methods import External, Method, Task
from botorch_ext.study.problems import Instances, Problem
from botorch_ext.study.results import Results
from botorch_ext.study.runs import Run
from botorch_ext.study.statistics import log_differences, mean_ranks

__all__ = [
    "External",
    "Instances",
    "Method",
    "Problem",
    "Results",
    "Run",
    "Task",
    "compare",
    "log_differences",
    "mean_ranks",
]
