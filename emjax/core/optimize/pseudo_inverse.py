"""Applies the pseudo-inverse J⁺ of a Jacobian that is known only by its products J v.

J is first scaled to curvatures of about 1, so that its rank does not depend on units. Directions in
which the scaled J nearly vanishes are unidentified, and are left out of the solution.

A small J is formed and decomposed. A large one is never formed: GMRES (Saad and Schultz, 1986)
projects it on a few directions, and only that projection is decomposed.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core import numerics
from emjax.core.numerics import linalg, matmul
from emjax.core.types import Array, Scalar

#: Maps a vector v to J v.
Product = Callable[[Array], Array]

# Up to this many coordinates, forming J takes no more products than one iterative solve does.
_DENSE_SIZE = 64
# When J is scaled, a unitless coordinate counts as having at least this fraction of the largest
# such curvature. Otherwise a curvature that is only rounding would be scaled up to 1.
_LEAST_RELATIVE_CURVATURE = 1e-3
# This many random vectors measure the size of every row of J well enough to scale it.
_N_PROBES = 8
# A round of scaling halves the logarithm of the imbalance, so these suffice for any finite one.
_SCALING_ROUNDS = 12
# GMRES restarts once it holds this many vectors. It keeps fewer if they would exceed so many
# numbers in all, but never fewer than the least.
_MOST_VECTORS = 256
_MOST_NUMBERS = 2**23
_LEAST_VECTORS = 32
# GMRES gives up after this many products. They are enough for a condition number of about 1e6.
_MOST_PRODUCTS = 2**14


class DenseInverse(NamedTuple):
    """J⁺ as a matrix."""

    matrix: Array

    def update(self, product: Product, unitless: np.ndarray) -> "DenseInverse":
        """Return the inverse of another J. ``unitless`` marks the coordinates that are ratios."""
        jacobian = lax.map(product, jnp.eye(len(unitless))).T
        scale = _scale(jnp.abs(linalg.diagonal(jacobian)), unitless)
        return DenseInverse(
            scale[:, None] * _truncated_inverse(scale[:, None] * jacobian * scale) * scale
        )

    def transposed(self) -> "DenseInverse":
        """Return the inverse of Jᵀ."""
        return DenseInverse(self.matrix.T)

    def apply(self, product: Product, right: Array, tolerance: float) -> tuple[Array, Array]:
        """Return J⁺ ``right``, and whether its relative residual reached ``tolerance``."""
        return matmul(self.matrix, right), jnp.array(True)


class IterativeInverse(NamedTuple):
    """J⁺ as a preconditioned iteration. The methods are those of `DenseInverse`.

    Attributes:
        scale: the diagonal of S, for which every row of S J S has a size of about 1.
    """

    scale: Array

    def update(self, product: Product, unitless: np.ndarray) -> "IterativeInverse":
        # The diagonal of J would cost a product for each coordinate, but a few random products
        # measure all rows at once. Magnitudes vary so that two equal entries cannot cancel exactly.
        generator, shape = np.random.default_rng(0), (_N_PROBES, len(unitless))
        probes = generator.choice([-1, 1], shape) * generator.uniform(0.5, 1.5, shape)

        def rescale(state: _ScalingState) -> _ScalingState:
            scale = state.scale
            rows = jnp.abs(lax.map(product, scale * jnp.asarray(probes))).mean(axis=0)
            # Rows and columns are both scaled, so each takes the square root of the correction.
            new = _scale(numerics.divide(rows, scale), unitless)
            settled = ~((new > 1.25 * scale) | (scale > 1.25 * new)).any()
            return _ScalingState(state.n_rounds + 1, new, rows, settled)

        start = jnp.where(self.scale > 0, self.scale, 1)
        last = lax.while_loop(
            lambda state: ~state.settled & (state.n_rounds < _SCALING_ROUNDS),
            rescale,
            _ScalingState(jnp.int32(0), start, jnp.zeros_like(start), jnp.array(False)),
        )
        # Once settled, 1 / rows is about the scale. Unlike the scale, it makes proportional rows
        # exactly equal, so that redundant parameters share a derivative evenly.
        return IterativeInverse(_scale(last.rows**2, unitless))

    def transposed(self) -> "IterativeInverse":
        return self

    def apply(self, product: Product, right: Array, tolerance: float) -> tuple[Array, Array]:
        scale = self.scale
        right = scale * right
        unit = jnp.abs(right).max()  # Dividing by this keeps the squares in a norm finite.
        solution, converged = _gmres(
            lambda vector: scale * product(scale * vector), numerics.divide(right, unit), tolerance
        )
        return scale * solution * unit, converged


class _ScalingState(NamedTuple):
    """The scale S so far, and the sizes of the rows of J S that the latest round measured."""

    n_rounds: Array
    scale: Array
    rows: Array
    settled: Array


Inverse = DenseInverse | IterativeInverse


def blank_inverse(size: int) -> Inverse:
    """Return the kind of inverse that suits ``size`` coordinates, ready for its first update."""
    if size <= _DENSE_SIZE:
        return DenseInverse(jnp.zeros((size, size)))
    return IterativeInverse(jnp.ones(size))


def _scale(curvature: Array, unitless: np.ndarray) -> Array:
    """Return the factors that bring each coordinate's curvature to 1; zero where it has none."""
    floor = _LEAST_RELATIVE_CURVATURE * jnp.where(unitless, curvature, 0).max()
    return numerics.divide(1, jnp.sqrt(jnp.maximum(curvature, floor * unitless)))


def _least_curvature(largest: Scalar) -> Scalar:
    """Return the singular value of the scaled J under which a direction is unidentified."""
    # A second derivative keeps about two thirds of the digits.
    return numerics.epsilon() ** (2 / 3) * jnp.maximum(largest, 1)


def _truncated_inverse(scaled: Array) -> Array:
    """Return the pseudo-inverse of the scaled J or of its projection; NaN unless that is finite."""
    finite = jnp.isfinite(scaled).all()
    svd = functools.partial(jnp.linalg.svd, full_matrices=False)
    left, values, right = linalg.singly(svd, jnp.where(finite, scaled, 0))
    reciprocals = numerics.divide(1, values * (values > _least_curvature(values[0])))
    return jnp.where(finite, matmul(right.T * reciprocals, left.T), jnp.nan)


# GMRES. Below, J is the scaled matrix.


class _GMRESState(NamedTuple):
    """The solution so far, between restarts."""

    n_products: Array
    solution: Array
    residual: Array
    converged: Array


class _ArnoldiState(NamedTuple):
    """An orthonormal basis of r, J r, J² r, ..., and the least-squares problem within it.

    Attributes:
        n_products: how many of the basis vectors J has been applied to.
        basis: the vectors as rows, followed by rows of zeros.
        hessenberg: column j holds J times vector j, in the basis.
        direction: the direction of the least residual, as a unit vector in the basis.
        distance: the length of that residual.
        converged: whether that residual is short enough, or lies in unidentified directions.
    """

    n_products: Array
    basis: Array
    hessenberg: Array
    direction: Array
    distance: Scalar
    converged: Array


def _gmres(product: Product, right: Array, tolerance: float) -> tuple[Array, Array]:
    """Return the shortest x that minimises ‖J x - right‖, and whether the iteration converged."""
    target = tolerance * jnp.linalg.norm(right)

    def cycle(state: _GMRESState) -> _GMRESState:
        found = _arnoldi(product, state.residual, target, tolerance)
        # In the basis, the residual is a multiple of the first vector.
        step = _truncated_inverse(found.hessenberg)[:, 0] * jnp.linalg.norm(state.residual)
        return _GMRESState(
            state.n_products + found.n_products,
            state.solution + matmul(step, found.basis[:-1]),
            state.residual - matmul(matmul(found.hessenberg, step), found.basis),
            found.converged,
        )

    last = lax.while_loop(
        lambda state: ~state.converged & (state.n_products < _MOST_PRODUCTS),
        cycle,
        _GMRESState(jnp.int32(0), jnp.zeros_like(right), right, jnp.array(False)),
    )
    return last.solution, last.converged


def _arnoldi(product: Product, residual: Array, target: Scalar, tolerance: float) -> _ArnoldiState:
    """Extend a basis until it can reduce ``residual`` to the length ``target``, or is full."""
    size = len(residual)
    capacity = min(size, _MOST_VECTORS, max(_MOST_NUMBERS // size, _LEAST_VECTORS))
    positions = jnp.arange(capacity + 1)

    def extend(state: _ArnoldiState) -> _ArnoldiState:
        j, basis = state.n_products, state.basis
        vector, column = product(basis[j]), jnp.zeros(capacity + 1)
        for _ in range(2):  # The second pass removes what rounding left of the first.
            overlaps = matmul(basis, vector)
            vector, column = vector - matmul(overlaps, basis), column + overlaps
        length = jnp.linalg.norm(vector)
        hessenberg = state.hessenberg.at[:, j].set(jnp.where(positions == j + 1, length, column))

        # If J does next to nothing to the residual, then no solution can reduce it further. Once a
        # basis has been begun, it goes on until that holds to the tolerance, for accuracy's sake.
        image = jnp.linalg.norm(matmul(hessenberg, state.direction[:-1]))
        largest = jnp.abs(hessenberg).max()
        unidentified = image <= _least_curvature(largest)
        unidentified &= (j == 0) | (image <= tolerance * largest)

        # The least residual is orthogonal to all columns. A rotation makes it so for the new one.
        overlap = (state.direction * column).sum()
        radius = jnp.hypot(overlap, length)
        sine, cosine = numerics.divide(length, radius), numerics.divide(overlap, radius)
        distance = sine * state.distance
        return _ArnoldiState(
            n_products=j + 1,
            basis=basis.at[j + 1].set(numerics.divide(vector, length)),
            hessenberg=hessenberg,
            direction=jnp.where(positions == j + 1, -cosine, sine * state.direction),
            distance=distance,
            converged=unidentified | ~(distance > target),  # NaN ends the iteration too.
        )

    distance = jnp.linalg.norm(residual)
    first = _ArnoldiState(
        n_products=jnp.int32(0),
        basis=jnp.zeros((capacity + 1, size)).at[0].set(numerics.divide(residual, distance)),
        hessenberg=jnp.zeros((capacity + 1, capacity)),
        direction=jnp.zeros(capacity + 1).at[0].set(1),
        distance=distance,
        converged=jnp.array(False),
    )
    return lax.while_loop(
        lambda state: ~state.converged & (state.n_products < capacity), extend, first
    )
