"""The sets that parameters live in.

A model lists them by name, as in ``constraints = {"rate": em.constraints.positive}``. Gradient
steps, extrapolation, standard errors and the count of free parameters all follow from that.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics
from emjax.core.module import Module
from emjax.core.numerics import linalg
from emjax.core.types import Array

__all__ = ["interval", "positive", "positive_definite", "real", "simplex", "unit_interval"]


class Constraint(Module):
    """A set of valid values, with unconstrained coordinates around any one of them.

    Coordinates have the value's shape and are zero at the ``origin``, so they have no units where
    the set allows, and an entry on the boundary stays there. ``held`` marks fixed entries.
    """

    unitless: ClassVar[bool] = True

    def move(self, origin: Array, step: Array, held: Array) -> Array:
        """The value at coordinates ``step``, which is zero wherever `free` is false."""
        raise NotImplementedError

    def difference(self, origin: Array, value: Array, held: Array) -> Array:
        """The coordinates of ``value``: the inverse of `move`."""
        raise NotImplementedError

    def free(self, origin: Array, held: Array) -> Array:
        """Which coordinates move the value, each in a direction of its own."""
        return ~held

    def used(self, shape: tuple[int, ...]) -> np.ndarray:
        """Which coordinates can ever be free."""
        return np.ones(shape, bool)

    def count(self, held: Any) -> Any:
        """The number of free parameters."""
        return (~held & self.used(held.shape)).sum()

    def violation(self, value: np.ndarray) -> str | None:
        """What a valid value is, if this one is not. NaN entries are passed over."""
        return None

    def complete(self, drawn: Array, given: Array) -> Array:
        """A valid value with the entries of ``given`` that are not NaN, and the rest as drawn."""
        return jnp.where(jnp.isnan(given), drawn, given)


class Real(Constraint):
    """Any number."""

    unitless = False

    def move(self, origin: Array, step: Array, held: Array) -> Array:
        return origin + step

    def difference(self, origin: Array, value: Array, held: Array) -> Array:
        return value - origin


class Equal(Real):
    """Any one number, repeated along the last axis."""

    def move(self, origin: Array, step: Array, held: Array) -> Array:
        return origin + step[..., :1]

    def used(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(np.arange(shape[-1]) == 0, shape)

    def violation(self, value: np.ndarray) -> str | None:
        first = np.broadcast_to(value[..., :1], value.shape)
        equal = np.allclose(value, first, rtol=1e-5, atol=0, equal_nan=True)
        return None if equal else "the same in every entry"


class Positive(Constraint):
    """Zero or more, moved on the log scale."""

    def move(self, origin: Array, step: Array, held: Array) -> Array:
        return origin * jnp.exp(step)

    def difference(self, origin: Array, value: Array, held: Array) -> Array:
        return _log_ratio(value, origin)

    def free(self, origin: Array, held: Array) -> Array:
        return ~held & (origin > 0) & (origin < jnp.inf)

    def violation(self, value: np.ndarray) -> str | None:
        return "positive" if (value < 0).any() else None


class Interval(Constraint):
    """Between two bounds, moved on the logit scale."""

    low: float
    high: float

    def move(self, origin: Array, step: Array, held: Array) -> Array:
        below = (origin - self.low) * jax.nn.sigmoid(step)
        above = (self.high - origin) * jax.nn.sigmoid(-step)
        return self.low + (self.high - self.low) * numerics.divide(below, below + above)

    def difference(self, origin: Array, value: Array, held: Array) -> Array:
        below = _log_ratio(value - self.low, origin - self.low)
        return below - _log_ratio(self.high - value, self.high - origin)

    def free(self, origin: Array, held: Array) -> Array:
        return ~held & (origin > self.low) & (origin < self.high)

    def violation(self, value: np.ndarray) -> str | None:
        outside = (value < self.low) | (value > self.high)
        return f"between {self.low:g} and {self.high:g}" if outside.any() else None


class Simplex(Constraint):
    """Probabilities along the last axis, moved by log ratios to the largest free one."""

    def move(self, origin: Array, step: Array, held: Array) -> Array:
        step = jnp.where(origin > 0, step, 0)
        scaled = origin * jnp.exp(step - jax.lax.stop_gradient(step.max(-1, keepdims=True)))
        return self.complete(scaled, jnp.where(held | (origin == 0), origin, jnp.nan))

    def difference(self, origin: Array, value: Array, held: Array) -> Array:
        ratio = _log_ratio(value, origin)
        return ratio - jnp.where(self._pivot(origin, held), ratio, 0).sum(-1, keepdims=True)

    def free(self, origin: Array, held: Array) -> Array:
        return ~held & (origin > 0) & ~self._pivot(origin, held)

    def count(self, held: Any) -> Any:
        return ((~held).sum(axis=-1) - (~held).any(axis=-1)).sum()

    def violation(self, value: np.ndarray) -> str | None:
        excess = np.nansum(value, axis=-1) - 1
        wrong = np.where(np.isnan(value).any(axis=-1), excess, np.abs(excess)) > 1e-5
        if (value < 0).any() or wrong.any():
            return "probabilities that sum to 1 along the last axis"
        return None

    def complete(self, drawn: Array, given: Array) -> Array:
        free = jnp.isnan(given)
        left = jnp.maximum(1 - jnp.where(free, 0, given).sum(-1, keepdims=True), 0)
        drawn = jnp.where(free, drawn, 0)
        even = numerics.divide(free.astype(drawn.dtype), free.sum(-1, keepdims=True))
        shares = numerics.divide(drawn, drawn.sum(-1, keepdims=True), even)
        return jnp.where(free, left * shares, given)

    def _pivot(self, origin: Array, held: Array) -> Array:
        largest = jnp.where(held, -1, origin).argmax(axis=-1, keepdims=True)
        return jnp.arange(origin.shape[-1]) == largest


class PositiveDefinite(Constraint):
    """Covariance matrices on the last two axes, moved by scaling their Cholesky factor."""

    def move(self, origin: Array, step: Array, held: Array) -> Array:
        identity = jnp.eye(origin.shape[-1], dtype=origin.dtype)
        scaling = jnp.tril(step, -1) + identity * jnp.exp(step * identity)
        factor = linalg.product(linalg.cholesky(origin), scaling)
        return linalg.symmetrize(linalg.product(factor, linalg.transpose(factor)))

    def difference(self, origin: Array, value: Array, held: Array) -> Array:
        scaling = linalg.product(linalg.whiten(origin)[0], linalg.cholesky(value))
        identity = jnp.eye(origin.shape[-1], dtype=origin.dtype)
        return jnp.tril(scaling, -1) + identity * jnp.log(linalg.diagonal(scaling))[..., None]

    def used(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.tril(np.ones(shape, bool))

    def violation(self, value: np.ndarray) -> str | None:
        matrices = value.reshape(-1, *value.shape[-2:]).astype(np.float64)
        matrices = matrices[~np.isnan(matrices).all(axis=(1, 2))]
        if np.isnan(matrices).any():
            return "given whole or not at all, matrix by matrix"
        variances = np.einsum("kii->ki", matrices)
        if (variances > 0).all():
            scales = np.sqrt(variances)
            correlations = matrices / scales[:, :, None] / scales[:, None, :]
            symmetric = np.allclose(correlations, correlations.swapaxes(1, 2), atol=1e-4)
            if symmetric and (np.linalg.eigvalsh(correlations) > 0).all():
                return None
        return "symmetric and positive definite"


def _log_ratio(value: Array, origin: Array) -> Array:
    """log(value / origin), kept finite where either is zero."""
    ratio = numerics.divide(value, origin, 1.0)
    return jnp.log(jnp.maximum(ratio, jnp.finfo(ratio.dtype).tiny))


def interval(low: float, high: float) -> Constraint:
    """Every entry lies between the finite bounds ``low`` and ``high``."""
    if not -np.inf < low < high < np.inf:
        raise ValueError(f"interval needs finite bounds with low < high, not ({low}, {high}).")
    return Interval(float(low), float(high))


#: Any number; the default.
real: Constraint = Real()
#: Every entry is positive.
positive: Constraint = Positive()
#: Every entry lies between 0 and 1.
unit_interval: Constraint = interval(0, 1)
#: The last axis holds probabilities that sum to 1.
simplex: Constraint = Simplex()
#: The last two axes hold a symmetric positive definite matrix.
positive_definite: Constraint = PositiveDefinite()
