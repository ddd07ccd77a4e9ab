"""Plots of fits. They need matplotlib, which the extra ``emjax[plot]`` installs.

Each function draws on the axes ``ax``, or on a new figure if none are given, and returns the axes.
"""

from emjax.plot.fitting import history, lower_bound, optima, selection
from emjax.plot.mixtures import mixture
from emjax.plot.sequences import states

__all__ = ["history", "lower_bound", "mixture", "optima", "selection", "states"]
