"""A function of the parameters, explored from the host through one compiled program.

The program returns a value, a gradient and one product with the Hessian, in the coordinates of a
`Reparameterisation`. Line searches, Hessians and Jacobians are all loops over it, in float64
on the host.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from emjax import constraints as sets
from emjax.core import numerics, parameters
from emjax.core.problem import Problem
from emjax.core.types import Array, Params, PyTree, Scalar, Stats

Height = Callable[[Problem, Params, PyTree], Scalar]

# How many units in the last place a correct formula may be off by.
_ULPS = 16


class Probe(NamedTuple):
    """A surface at one point.

    Attributes:
        params: the point.
        value: the function there.
        gradient: in the chart's coordinates.
        curvature: minus the Hessian, times the direction.
        tangent: how the parameters change along the direction.
        free: which coordinates move the parameters.
    """

    params: Params
    value: Any
    gradient: Any
    curvature: Any
    tangent: Params
    free: Any


class Surface:
    """``height(problem, params, context)`` in unconstrained coordinates around ``origin``."""

    def __init__(self, height: Height, problem: Problem, origin: Params, context: PyTree) -> None:
        self.height, self.problem, self.origin, self.context = height, problem, origin, context

    @classmethod
    def of_objective(cls, problem: Problem, origin: Params) -> "Surface":
        """The log-likelihood plus the log prior."""
        return cls(_objective, problem, origin, None)

    @classmethod
    def of_q(cls, problem: Problem, origin: Params, stats: Stats, tilt: Params = None) -> "Surface":
        """Q plus the log prior, less the plane with gradient ``tilt``."""
        tilt = jax.tree.map(np.zeros_like, origin) if tilt is None else tilt
        return cls(_tilted_q, problem, origin, (stats, tilt))

    def at(self, origin: Params) -> "Surface":
        """The same function around another point."""
        return Surface(self.height, self.problem, origin, self.context)

    def probe(self, vector: Any = 0.0, direction: Any = 0.0) -> Probe:
        """The function at ``vector``, with second derivatives along ``direction``."""
        shape, dtype = self.owners.shape, numerics.float_dtype()
        with np.errstate(over="ignore"):
            inputs = [np.broadcast_to(v, shape).astype(dtype) for v in (vector, direction)]
        found = _probe(self.height, self.problem, self.origin, self.context, *inputs)
        return jax.tree.map(np.asarray, found)

    @functools.cached_property
    def centre(self) -> Probe:
        """The function at the origin."""
        return self.probe()

    @property
    def value(self) -> float:
        """The height at the origin."""
        return float(self.centre.value)

    @property
    def gradient(self) -> np.ndarray:
        """The gradient at the origin."""
        return self.centre.gradient.astype(float)

    @functools.cached_property
    def used(self) -> dict[str, np.ndarray]:
        """Which entries of each parameter have a coordinate."""
        constraints = self.problem.model.constraints
        return {
            name: parameters.constraint_of(constraints, name).used(value.shape)
            for name, value in parameters.named(self.origin).items()
        }

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """The name of the parameter that each coordinate belongs to."""
        return np.repeat(list(self.used), [used.sum() for used in self.used.values()])

    @property
    def unitless(self) -> np.ndarray:
        """Which coordinates are ratios. The others have their parameter's units."""
        constraints = self.problem.model.constraints
        names = [n for n in self.used if parameters.constraint_of(constraints, n).unitless]
        return np.isin(self.owners, names)

    def spread(self, values: Any, coordinates: Any) -> np.ndarray:
        """The vector with ``values`` at ``coordinates``, and zero elsewhere."""
        vector = np.zeros(len(self.owners))
        vector[coordinates] = values
        return vector

    def along(self, coordinates: np.ndarray) -> Iterable[Probe]:
        """The origin, probed along each of ``coordinates``."""
        return (self.probe(direction=np.arange(len(self.owners)) == i) for i in coordinates)

    def information(self, coordinates: np.ndarray) -> np.ndarray:
        """Minus the Hessian among ``coordinates``, with zero where it does not exist."""
        rows = [probe.curvature[coordinates] for probe in self.along(coordinates)]
        matrix = np.array(rows, float).reshape(len(rows), len(rows))
        matrix = np.where(np.isfinite(matrix), matrix, 0)
        return (matrix + matrix.T) / 2

    @functools.cached_property
    def noise(self) -> float:
        """How far rounding moves the value, found by trying; infinite next to a singularity."""
        values = [self.at(point).value for point in neighbours(self.problem, self.origin)]
        return scatter(self.value, values)


def differentiate(function: Callable[[PyTree], tuple[Scalar, PyTree]], at: PyTree) -> Any:
    """The gradient of ``function``'s first result, and its second result."""
    try:
        return jax.grad(function, has_aux=True)(at)
    except ValueError as error:
        if "Reverse-mode" not in str(error):
            raise
        # A while_loop can only be differentiated forwards.
        return jax.jacfwd(function, has_aux=True)(at)


def clearance(problem: Problem, params: Params) -> dict[str, Any]:
    """Each entry's distance to the nearest end of its range, by name; infinite if it has none."""
    distances = {}
    for name, value in parameters.named(params).items():
        constraint = parameters.constraint_of(problem.model.constraints, name)
        xp = numerics.namespace(value)
        if isinstance(constraint, sets.Interval):
            distances[name] = xp.minimum(value - constraint.low, constraint.high - value)
        elif isinstance(constraint, sets.Positive | sets.Simplex):
            distances[name] = value
        else:
            distances[name] = xp.full(value.shape, np.inf)
    return distances


def pin(problem: Problem, params: Params) -> Params:
    """``params`` with no derivative through entries on a boundary, where it may be NaN."""
    room = parameters.unnamed(clearance(problem, params), params)
    return jax.tree.map(lambda x, r: jnp.where(r > 0, x, jax.lax.stop_gradient(x)), params, room)


def neighbours(problem: Problem, params: Params) -> list[Params]:
    """A few points that differ from ``params`` by rounding alone."""
    generator, size = np.random.default_rng(0), _ULPS * numerics.epsilon()
    room = parameters.unnamed(clearance(problem, params), params)

    def shake(value: np.ndarray, room: np.ndarray) -> np.ndarray:
        change = size * value * generator.choice([-1, -0.6, 0.6, 1], value.shape)
        return np.where(np.abs(change) < room, value + change, value).astype(value.dtype)

    return [jax.tree.map(shake, params, room) for _ in range(3)]


def scatter(value: Any, others: list[Any]) -> Any:
    """The largest distance of ``others`` from ``value``, and infinity for NaN."""
    with np.errstate(invalid="ignore"):
        distance = np.abs(np.array(others, float) - value).max(axis=0)
    return np.where(np.isnan(distance), np.inf, distance)[()]


def _objective(problem: Problem, params: Params, context: None) -> Scalar:
    return problem.objective(params)


def _tilted_q(problem: Problem, params: Params, context: tuple[Stats, Params]) -> Scalar:
    stats, tilt = context
    plane = jax.tree.map(lambda slope, value: (slope * value).sum(), tilt, params)
    return problem.q(params, stats) - sum(jax.tree.leaves(plane))


@functools.partial(jax.jit, static_argnums=0)
def _probe(
    height: Height,
    problem: Problem,
    origin: Params,
    context: PyTree,
    vector: Array,
    direction: Array,
) -> Probe:
    chart = problem.reparameterise(origin)

    def evaluate(vector: Array) -> tuple[Scalar, tuple[Params, Scalar]]:
        params = pin(problem, chart.params(vector))
        value = height(problem, params, context)
        return value, (params, value)

    (gradient, (params, value)), (bend, (tangent, _)) = jax.jvp(
        lambda vector: differentiate(evaluate, vector), (vector,), (direction,)
    )
    return Probe(params, value, gradient, -bend, tangent, chart.free)
