"""Searches for a point that is higher than a given one, which proves that one no maximum.

Derivatives only say where to look. A point counts if its value is higher by more than rounding,
so a kink, a flat direction or a badly conditioned matrix cannot cause a false alarm.
"""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from emjax.analysis.local_objective import Probe, Surface, clearance
from emjax.core import numerics, parameters
from emjax.core.types import Params

# Second derivatives cost a pass each, so a large parameter is examined on some of its entries.
_MOST_COORDINATES = 48
_MOST_BOUNDARY_ENTRIES = 8
_LADDER = 4.0 ** -np.arange(12)


class Witness(NamedTuple):
    """A point, and how many nats higher it is."""

    gain: float
    params: Params


class Climber:
    """Looks around the origin of ``surface``, a sum over ``n`` rows, moving only ``names``."""

    def __init__(self, surface: Surface, n: float, names: Collection[str]) -> None:
        self.surface, self.n, self.names = surface, n, names
        self.coordinates = choose(surface, names)
        self.owners = surface.owners[self.coordinates]
        self.gradient = surface.gradient[self.coordinates]
        information = surface.information(self.coordinates)
        # The second term keeps a step finite where the surface is straight.
        self.scale: Any = numerics.divide(
            1, np.sqrt(abs(information.diagonal()) + self.gradient**2 / n)
        )
        self.information = information * self.scale * self.scale[:, None]

    def by_slope(self, name: str) -> Witness | None:
        """A higher point that differs in ``name`` alone."""
        step = self._newton(self.owners == name)
        if step @ self.gradient <= rounding(self.surface.value, self.n):
            return None
        return self._best(self._ray(step))

    def by_curvature(self) -> tuple[str, Witness] | None:
        """A higher point where the surface curves upwards, and the parameter that moves most."""
        values, vectors = np.linalg.eigh(self.information)
        if not values.size or values[0] > -np.sqrt(numerics.epsilon()):
            return None
        step = np.sqrt(self.n) * self.scale * vectors[:, 0]
        witness = self._best([*self._ray(step), *self._ray(-step)])
        return witness and (str(self.owners[abs(vectors[:, 0]).argmax()]), witness)

    def by_retreat(self, name: str, inside: Params) -> Witness | None:
        """A higher point with an entry of ``name`` moved off its boundary, towards ``inside``.

        There is one if the Karush-Kuhn-Tucker condition fails for that entry.
        """
        problem, origin = self.surface.problem, self.surface.origin
        close = clearance(problem, origin)[name] < 1e-2 * clearance(problem, inside)[name]
        entries = np.random.default_rng(0).permutation(np.flatnonzero(close))
        value, target = parameters.named(origin)[name], parameters.named(inside)[name]
        # Many entries are shared among few trials, so that a large parameter costs no more.
        groups = np.array_split(entries, min(len(entries), _MOST_BOUNDARY_ENTRIES) or 1)
        moves = [np.isin(np.arange(value.size), group) for group in groups if len(group)]
        trials = (
            self.surface.at(swap(origin, {name: value + t * move * (target - value)})).centre
            for move in (move.reshape(value.shape) for move in moves)
            for t in _LADDER[::2]
        )
        return self._best(trials)

    def newton_in_bracket(self) -> Surface:
        """The surface around the maximum that Newton's method reaches from here."""
        climber = self
        for _ in range(50):
            surface, step = climber.surface, climber._newton(climber.scale > 0)
            higher = next((p for p in climber._ray(step) if p.value > surface.value), None)
            if higher is None:
                break
            climber = Climber(surface.at(higher.params), self.n, self.names)
        return climber.surface

    def _newton(self, moving: np.ndarray) -> np.ndarray:
        """Newton's step for the coordinates ``moving``, turned uphill and kept within reach."""
        values, vectors = np.linalg.eigh(self.information[np.ix_(moving, moving)])
        slopes = (self.gradient * self.scale)[moving] @ vectors
        step = np.zeros(len(moving))
        step[moving] = vectors @ (slopes / (abs(values) + slopes**2 / self.n + numerics.epsilon()))
        return step * self.scale

    def _ray(self, step: np.ndarray) -> Iterable[Probe]:
        """Points ever closer along ``step``."""
        vector = self.surface.spread(step, self.coordinates)
        return (self.surface.probe(t * vector) for t in _LADDER)

    def _best(self, trials: Iterable[Probe]) -> Witness | None:
        best = max((p for p in trials if np.isfinite(p.value)), key=lambda p: p.value, default=None)
        if best is None or not exceeds(float(best.value), self.surface, self.n):
            return None
        return Witness(float(best.value) - self.surface.value, best.params)


def choose(surface: Surface, names: Collection[str]) -> np.ndarray:
    """The coordinates of ``names`` to examine: of a large one, the steepest and some others."""
    usable = surface.centre.free & np.isfinite(surface.gradient)
    chosen, half = [np.zeros(0, int)], _MOST_COORDINATES // 2
    for name in names:
        own = np.flatnonzero(usable & (surface.owners == name))
        own = own[np.argsort(-abs(surface.gradient[own]))]
        chosen += [own[:half], np.random.default_rng(0).permutation(own[half:])[:half]]
    return np.concatenate(chosen)


def rounding(value: float, n: float) -> float:
    """The least error to expect of ``value``, a sum over ``n`` rows."""
    return numerics.epsilon() * (4 * abs(value) + 16 * n)


def exceeds(value: float, surface: Surface, n: float) -> bool:
    """Whether ``value`` is above the origin of ``surface`` by more than rounding explains."""
    excess = value - surface.value - rounding(surface.value, n)
    return excess > 0 and excess > 4 * surface.noise


def swap(params: Params, values: dict[str, np.ndarray]) -> Params:
    """``params`` with other ``values`` for some names."""
    new = parameters.unnamed(parameters.named(params) | values, params)
    return jax.tree.map(lambda leaf: np.asarray(leaf, numerics.float_dtype()), new)
