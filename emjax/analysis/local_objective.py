"""A function of the parameters near one point, with its derivatives, for use from the host.

One compiled program returns a value, a gradient and one product with the Hessian, in the
unconstrained coordinates of a `Reparameterisation`. Line searches, Hessians and Jacobians are all
Python loops over that program, so they need no further compilation.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from emjax import constraints as sets
from emjax.analysis.programs import program_at
from emjax.core import numerics, parameters
from emjax.core.problem import Problem
from emjax.core.runtime.compilation import Program
from emjax.core.types import Array, Params, PyTree, Scalar, Stats

#: A function of a problem, the parameters, and any further arrays that it needs.
Function = Callable[[Problem, Params, PyTree], Scalar]

# How many units in the last place a correct formula may be off by.
_ULPS = 16
# The rounding error of a function is measured at this many points. Each costs a pass over the data.
_N_NEIGHBOURS = 3


class Evaluation(NamedTuple):
    """A local objective at one point, with second derivatives along one direction.

    Attributes:
        params: the point.
        value: the function there.
        gradient: its gradient in the unconstrained coordinates.
        curvature: minus its Hessian, times the direction.
        tangent: the derivative of the parameters along the direction.
        free: which coordinates move the parameters.
    """

    params: Params
    value: Any
    gradient: Any
    curvature: Any
    tangent: Params
    free: Any


class LocalObjective:
    """``function(problem, params, context)`` in unconstrained coordinates centred on ``origin``."""

    def __init__(
        self, function: Function, problem: Problem, origin: Params, context: PyTree
    ) -> None:
        self.function = function
        self.problem = problem
        self.origin = origin
        self.context = context

    @classmethod
    def of_objective(cls, problem: Problem, origin: Params) -> "LocalObjective":
        """Return the log-likelihood plus the log prior."""
        return cls(_objective, problem, origin, None)

    @classmethod
    def of_q(
        cls, problem: Problem, origin: Params, stats: Stats, minus_gradient: Params = None
    ) -> "LocalObjective":
        """Return Q plus the log prior, less a linear function with gradient ``minus_gradient``."""
        if minus_gradient is None:
            minus_gradient = jax.tree.map(np.zeros_like, origin)
        return cls(_q_minus_linear, problem, origin, (stats, minus_gradient))

    def at(self, origin: Params) -> "LocalObjective":
        """Return the same function, centred on another point."""
        return LocalObjective(self.function, self.problem, origin, self.context)

    @functools.cached_property
    def program(self) -> Program:
        """The program behind `evaluate`, which all origins share."""
        vector = np.zeros(len(self.names), numerics.float_dtype())
        arguments = self.problem, self.origin, self.context, vector, vector
        return program_at(_evaluate, *arguments, function=self.function)

    def evaluate(self, vector: ArrayLike = 0.0, direction: ArrayLike = 0.0) -> Evaluation:
        """Evaluate at the coordinates ``vector``, with second derivatives along ``direction``."""
        shape, dtype = self.names.shape, numerics.float_dtype()
        with np.errstate(over="ignore"):
            inputs = [np.broadcast_to(v, shape).astype(dtype) for v in (vector, direction)]
        found = self.program(self.problem, self.origin, self.context, *inputs)
        return jax.tree.map(np.asarray, found)

    @functools.cached_property
    def centre(self) -> Evaluation:
        """The evaluation at the origin."""
        return self.evaluate()

    @property
    def value(self) -> float:
        """The function at the origin."""
        return float(self.centre.value)

    @property
    def gradient(self) -> np.ndarray:
        """The gradient at the origin."""
        return self.centre.gradient.astype(float)

    @functools.cached_property
    def used(self) -> dict[str, np.ndarray]:
        """For each parameter, a mask of the entries that have a coordinate."""
        constraints = self.problem.model.constraints
        return {
            name: parameters.constraint_of(constraints, name).used(value.shape)
            for name, value in parameters.named(self.origin).items()
        }

    @functools.cached_property
    def names(self) -> np.ndarray:
        """For each coordinate, the name of the parameter that it belongs to."""
        return np.repeat(list(self.used), [used.sum() for used in self.used.values()])

    @property
    def unitless(self) -> np.ndarray:
        """Which coordinates are relative changes. The others have their parameter's units."""
        constraints = self.problem.model.constraints
        names = [n for n in self.used if parameters.constraint_of(constraints, n).unitless]
        return np.isin(self.names, names)

    def embed(self, values: ArrayLike, indices: np.ndarray | int) -> np.ndarray:
        """Return the coordinate vector with ``values`` at ``indices``, and zero elsewhere."""
        vector = np.zeros(len(self.names))
        vector[indices] = values
        return vector

    def along(self, indices: np.ndarray) -> Iterable[Evaluation]:
        """Evaluate at the origin, with each of the coordinates ``indices`` as the direction."""
        return (self.evaluate(direction=np.arange(len(self.names)) == i) for i in indices)

    def information(self, indices: np.ndarray) -> np.ndarray:
        """Return minus the Hessian among the coordinates ``indices``; zero where it is infinite."""
        rows = [evaluation.curvature[indices] for evaluation in self.along(indices)]
        matrix = np.array(rows, float).reshape(len(rows), len(rows))
        matrix = np.where(np.isfinite(matrix), matrix, 0)
        return (matrix + matrix.T) / 2

    @functools.cached_property
    def noise(self) -> float:
        """How far the value moves when the origin is rounded; infinite next to a singularity."""
        values = [self.at(point).value for point in neighbours(self.problem, self.origin)]
        return largest_deviation(self.value, values)


def _objective(problem: Problem, params: Params, context: None) -> Scalar:
    return problem.objective(params)


def _q_minus_linear(problem: Problem, params: Params, context: tuple[Stats, Params]) -> Scalar:
    stats, gradient = context
    linear = jax.tree.map(lambda slope, value: (slope * value).sum(), gradient, params)
    return problem.q(params, stats) - sum(jax.tree.leaves(linear))


def _evaluate(
    problem: Problem,
    origin: Params,
    context: PyTree,
    vector: Array,
    direction: Array,
    *,
    function: Function,
) -> Evaluation:
    coordinates = problem.reparameterise(origin)

    def value_at(vector: Array) -> tuple[Scalar, tuple[Params, Scalar]]:
        params = stop_gradient_on_boundary(problem, coordinates.params(vector))
        value = function(problem, params, context)
        return value, (params, value)

    (gradient, (params, value)), (hessian_product, (tangent, _)) = jax.jvp(
        lambda vector: differentiate(value_at, vector), (vector,), (direction,)
    )
    return Evaluation(params, value, gradient, -hessian_product, tangent, coordinates.free)


# Derivatives that survive loops and boundaries.


def differentiate(
    function: Callable[[PyTree], tuple[Scalar, PyTree]], at: PyTree
) -> tuple[PyTree, PyTree]:
    """Return the gradient of ``function``'s first result, and its second result unchanged."""
    try:
        return jax.grad(function, has_aux=True)(at)
    except ValueError as error:
        if "Reverse-mode" not in str(error):
            raise
        # A while_loop can only be differentiated forwards.
        return jax.jacfwd(function, has_aux=True)(at)


def distance_to_boundary(problem: Problem, params: Params) -> dict[str, Any]:
    """Return each entry's distance to the nearest end of its range, by the parameter's name.

    The distance is infinite for an entry that has no range of its own.
    """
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


def stop_gradient_on_boundary(problem: Problem, params: Params) -> Params:
    """Block derivatives through the entries that are on a boundary, since those may be NaN."""
    distances = parameters.unnamed(distance_to_boundary(problem, params), params)
    return jax.tree.map(
        lambda value, distance: jnp.where(distance > 0, value, jax.lax.stop_gradient(value)),
        params,
        distances,
    )


# Estimates of rounding error.


def sum_rounding(value: float, n: float) -> float:
    """Return the least rounding error to expect in ``value``, which is a sum over ``n`` rows."""
    return numerics.epsilon() * (4 * abs(value) + _ULPS * n)


def neighbours(problem: Problem, params: Params) -> list[Params]:
    """Return a few valid points that differ from ``params`` only as much as rounding might."""
    generator = np.random.default_rng(0)
    relative_change = _ULPS * numerics.epsilon()
    distances = parameters.unnamed(distance_to_boundary(problem, params), params)

    def perturb(value: np.ndarray, distance: np.ndarray) -> np.ndarray:
        change = relative_change * value * generator.choice([-1, -0.6, 0.6, 1], value.shape)
        return np.where(np.abs(change) < distance, value + change, value).astype(value.dtype)

    return [jax.tree.map(perturb, params, distances) for _ in range(_N_NEIGHBOURS)]


def largest_deviation(value: ArrayLike, others: Sequence[ArrayLike]) -> Any:
    """Return the largest distance of ``others`` from ``value``, by entry. NaN gives infinity."""
    with np.errstate(invalid="ignore"):
        distance = np.abs(np.array(others, float) - np.asarray(value)).max(axis=0)
    return np.where(np.isnan(distance), np.inf, distance)[()]
