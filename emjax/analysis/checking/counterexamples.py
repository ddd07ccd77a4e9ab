"""Proves that a point is no maximum, by finding a higher one.

Derivatives only say where to look. A point counts only if its value is higher by more than
rounding, so a kink, a flat direction or a badly conditioned matrix cannot cause a false alarm.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import jax
import numpy as np

from emjax.analysis.local_objective import (
    Evaluation,
    LocalObjective,
    distance_to_boundary,
    sum_rounding,
)
from emjax.core import numerics, parameters
from emjax.core.types import Params

# Second derivatives cost a pass each, so a large parameter is examined on only some of its entries.
_MAX_COORDINATES = 48
# For the same reason, entries on a boundary are moved off it in at most this many groups.
_MAX_BOUNDARY_GROUPS = 8
# An entry is on its boundary if it is this much closer to it than at an interior point.
_NEAR_BOUNDARY = 1e-2
# The shares of a step that a line search tries. The last is near the precision of float32.
_STEP_SHARES = 4.0 ** -np.arange(12)
# The numerical maximum is only shown in a report, so it need not converge in every case.
_MAX_NEWTON_STEPS = 50


class Counterexample(NamedTuple):
    """A higher point, and by how many nats it is higher."""

    gain: float
    params: Params


class LocalSearch:
    """Looks for points that are higher than the origin of ``objective``.

    Args:
        objective: the function, centred on the point in question.
        n: the number of rows that the function sums, which sets its rounding error.
        names: the parameters that may move.
    """

    def __init__(self, objective: LocalObjective, n: float, names: Collection[str]) -> None:
        self.objective = objective
        self.n = n
        self.names = names
        self.indices = choose_coordinates(objective, names)
        self.name_of_index = objective.names[self.indices]
        self.gradient = objective.gradient[self.indices]
        information = objective.information(self.indices)
        # The gradient's term keeps a step finite where the function has no curvature.
        curvature = abs(information.diagonal()) + self.gradient**2 / n
        self.scale = np.asarray(numerics.divide(1, np.sqrt(curvature)))
        self.scaled_information = information * self.scale * self.scale[:, None]

    def by_slope(self, name: str) -> Counterexample | None:
        """Look along Newton's step for a higher point that differs only in ``name``."""
        step = self._newton_step(self.name_of_index == name)
        if step @ self.gradient <= sum_rounding(self.objective.value, self.n):
            return None
        return self._best(self._line(step))

    def by_curvature(self) -> tuple[str, Counterexample] | None:
        """Look where the function curves upwards. Also return the parameter that moves most."""
        values, vectors = np.linalg.eigh(self.scaled_information)
        if not values.size or values[0] > -np.sqrt(numerics.epsilon()):
            return None
        step = np.sqrt(self.n) * self.scale * vectors[:, 0]
        found = self._best([*self._line(step), *self._line(-step)])
        if found is None:
            return None
        return str(self.name_of_index[abs(vectors[:, 0]).argmax()]), found

    def off_boundary(self, name: str, interior: Params) -> Counterexample | None:
        """Look for a higher point by moving entries of ``name`` from their boundary to interior.

        There is one if the Karush-Kuhn-Tucker condition fails for such an entry.
        """
        problem, origin = self.objective.problem, self.objective.origin
        distance = distance_to_boundary(problem, origin)[name]
        on_boundary = distance < _NEAR_BOUNDARY * distance_to_boundary(problem, interior)[name]
        entries = np.random.default_rng(0).permutation(np.flatnonzero(on_boundary))
        if not len(entries):
            return None
        value = parameters.named(origin)[name]
        change = parameters.named(interior)[name] - value
        trials = []
        for group in np.array_split(entries, min(len(entries), _MAX_BOUNDARY_GROUPS)):
            moves = np.isin(np.arange(value.size), group).reshape(value.shape)
            for share in _STEP_SHARES[::2]:
                point = with_values(origin, {name: value + share * moves * change})
                trials.append(self.objective.at(point).centre)
        return self._best(trials)

    def maximise(self) -> LocalObjective:
        """Run Newton's method, and return the function centred on the maximum that it reaches."""
        search = self
        for _ in range(_MAX_NEWTON_STEPS):
            objective = search.objective
            trials = search._line(search._newton_step(search.scale > 0))
            higher = next((trial for trial in trials if trial.value > objective.value), None)
            if higher is None:
                break
            search = LocalSearch(objective.at(higher.params), self.n, self.names)
        return search.objective

    def _newton_step(self, moving: np.ndarray) -> np.ndarray:
        """Return Newton's step for the coordinates in the mask ``moving``, uphill and damped."""
        values, vectors = np.linalg.eigh(self.scaled_information[np.ix_(moving, moving)])
        slopes = (self.gradient * self.scale)[moving] @ vectors
        step = np.zeros(len(moving))
        step[moving] = vectors @ (slopes / (abs(values) + slopes**2 / self.n + numerics.epsilon()))
        return step * self.scale

    def _line(self, step: np.ndarray) -> Iterable[Evaluation]:
        """Evaluate the function at ever smaller shares of ``step``."""
        vector = self.objective.embed(step, self.indices)
        return (self.objective.evaluate(share * vector) for share in _STEP_SHARES)

    def _best(self, trials: Iterable[Evaluation]) -> Counterexample | None:
        """Return the highest of ``trials``, if it is above the origin by more than rounding."""
        finite = (trial for trial in trials if np.isfinite(trial.value))
        best = max(finite, key=lambda trial: trial.value, default=None)
        if best is None or not exceeds(float(best.value), self.objective, self.n):
            return None
        return Counterexample(float(best.value) - self.objective.value, best.params)


def choose_coordinates(objective: LocalObjective, names: Collection[str]) -> np.ndarray:
    """Return the indices of the coordinates of ``names`` that will be examined.

    Of a large parameter, half are those with the steepest slopes and half are drawn at random.
    """
    usable = objective.centre.free & np.isfinite(objective.gradient)
    half = _MAX_COORDINATES // 2
    chosen = [np.zeros(0, int)]
    for name in names:
        indices = np.flatnonzero(usable & (objective.names == name))
        indices = indices[np.argsort(-abs(objective.gradient[indices]))]
        chosen += [indices[:half], np.random.default_rng(0).permutation(indices[half:])[:half]]
    return np.concatenate(chosen)


def exceeds(value: float, objective: LocalObjective, n: float) -> bool:
    """Whether ``value`` is above ``objective`` at its origin, by more than rounding explains."""
    excess = value - objective.value - sum_rounding(objective.value, n)
    # Measuring the noise costs several passes, so it comes second.
    return excess > 0 and excess > 4 * objective.noise


def with_values(params: Params, values: dict[str, np.ndarray]) -> Params:
    """Return a copy of ``params`` in which the named parameters have these ``values``."""
    new = parameters.unnamed(parameters.named(params) | values, params)
    return jax.tree.map(lambda leaf: np.asarray(leaf, numerics.float_dtype()), new)
