"""Narrows a failure down from a parameter to its entries. Each function returns a mask of them."""

import numpy as np

from emjax.analysis.local_objective import LocalObjective, sum_rounding
from emjax.constraints import Constraint
from emjax.core import numerics, parameters

# Measuring a coordinate's curvature costs a pass over the data. Of a parameter with more
# coordinates than this, only those whose entries are furthest from the maximum are measured.
_MAX_COORDINATES = 512


def invalid(constraint: Constraint, value: np.ndarray) -> np.ndarray:
    """Mark the entries, or the whole vectors or matrices, that break ``constraint``."""
    wrong = np.zeros(value.shape, bool)
    for index in np.ndindex(value.shape[: _n_batch_axes(constraint, value)]):
        part = tuple(slice(i, i + 1) for i in index)
        wrong[part] = constraint.violation(value[part]) is not None
    return wrong


def moved_by(objective: LocalObjective, name: str, indices: np.ndarray) -> np.ndarray:
    """Mark the entries of ``name`` that the coordinates ``indices`` stand for.

    A coordinate of a vector of probabilities, or of a covariance matrix, stands for all of it.
    """
    constraint = parameters.constraint_of(objective.problem.model.constraints, name)
    used = objective.used[name]
    marked = np.zeros(used.shape, bool)
    marked[used] = np.isin(np.flatnonzero(objective.names == name), indices)
    tied = tuple(range(_n_batch_axes(constraint, used), used.ndim))
    return np.broadcast_to(marked.any(axis=tied, keepdims=True), used.shape)


def away_from_maximum(best: LocalObjective, name: str, value: np.ndarray, n: float) -> np.ndarray:
    """Mark where ``value`` differs from the maximum ``best`` by more than rounding explains.

    Differences are measured in standard errors, so that units do not matter.
    """
    difference = np.abs(value.astype(float) - parameters.named(best.origin)[name])
    own = np.flatnonzero(best.names == name)
    relative = np.asarray(numerics.divide(difference, difference + np.abs(value)))
    measured = own[np.argsort(-relative[best.used[name]])[:_MAX_COORDINATES]]

    # The delta method, with the diagonal of the information alone.
    variance = np.zeros(value.shape)
    free = measured[best.centre.free[measured]]
    for i, evaluation in zip(free, best.along(free), strict=True):
        tangent = parameters.named(evaluation.tangent)[name].astype(float)
        variance += numerics.divide(tangent**2, abs(float(evaluation.curvature[i])))
    lost = sum_rounding(best.value, n)
    return moved_by(best, name, measured) & (difference**2 > 2 * lost * variance)


def _n_batch_axes(constraint: Constraint, value: np.ndarray) -> int:
    """Count the leading axes of ``value``, along which the constraint ties nothing together."""
    return 0 if constraint.event_ndim is None else value.ndim - constraint.event_ndim
