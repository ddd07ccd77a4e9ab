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
from emjax.core.types import Array, HostArray

__all__ = [
    "interval",
    "positive",
    "positive_definite",
    "real",
    "simplex",
    "unit_interval",
    "unit_vector",
]

# How far a user's values may miss an equality, such as a sum of 1. It allows for float32 rounding.
_TOLERANCE = 1e-5
# The same for the symmetry of correlations, whose two halves each carry a matrix product's error.
_SYMMETRY_TOLERANCE = 1e-4


class Constraint(Module):
    """A set of valid values, with unconstrained coordinates around any one of them.

    The coordinates have the value's shape, and are zero at the value called ``origin``. Where the
    set allows it they are log ratios to the origin. They then have no units, and an entry on the
    boundary stays there. In every method, ``is_fixed`` marks the entries that the user has fixed.
    """

    #: Whether the coordinates are ratios or angles, as opposed to having the parameter's units.
    unitless: ClassVar[bool] = True
    #: How many of the last axes the constraint ties together. None means all of them.
    event_ndim: ClassVar[int | None] = None

    def move(self, origin: Array, step: Array, is_fixed: Array) -> Array:
        """Return the value at the coordinates ``step``, which is zero where `free` is false."""
        raise NotImplementedError

    def difference(self, origin: Array, value: Array, is_fixed: Array) -> Array:
        """Return the coordinates of ``value``. This is the inverse of `move`."""
        raise NotImplementedError

    def free(self, origin: Array, is_fixed: Array) -> Array:
        """Mark the coordinates that move the value, each in an independent direction."""
        return ~is_fixed

    def used(self, shape: tuple[int, ...]) -> np.ndarray:
        """Mark the coordinates that can ever be free, such as a covariance's lower triangle."""
        return np.ones(shape, bool)

    def count(self, is_fixed: HostArray) -> Any:
        """Count the free parameters."""
        return (~is_fixed & self.used(is_fixed.shape)).sum()

    def violation(self, value: np.ndarray) -> str | None:
        """Return None if ``value`` is valid, and otherwise words that complete "must be ...".

        NaN marks an entry that the user did not give, and is ignored.
        """
        return None

    def complete(self, drawn: Array, given: Array) -> Array:
        """Return a valid value that has the non-NaN entries of ``given``, and else ``drawn``."""
        return jnp.where(jnp.isnan(given), drawn, given)


class Real(Constraint):
    """Any number."""

    unitless = False
    event_ndim = 0

    def move(self, origin: Array, step: Array, is_fixed: Array) -> Array:
        return origin + step

    def difference(self, origin: Array, value: Array, is_fixed: Array) -> Array:
        return value - origin


class Equal(Real):
    """Any one number, repeated along the last axis."""

    event_ndim = 1

    def move(self, origin: Array, step: Array, is_fixed: Array) -> Array:
        return origin + step[..., :1]

    def used(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(np.arange(shape[-1]) == 0, shape)

    def violation(self, value: np.ndarray) -> str | None:
        first = np.broadcast_to(value[..., :1], value.shape)
        equal = np.allclose(value, first, rtol=_TOLERANCE, atol=0, equal_nan=True)
        return None if equal else "the same in every entry"


class Positive(Constraint):
    """Zero or more, moved on the log scale."""

    event_ndim = 0

    def move(self, origin: Array, step: Array, is_fixed: Array) -> Array:
        return origin * jnp.exp(step)

    def difference(self, origin: Array, value: Array, is_fixed: Array) -> Array:
        return _log_ratio(value, origin)

    def free(self, origin: Array, is_fixed: Array) -> Array:
        return ~is_fixed & (origin > 0) & (origin < jnp.inf)

    def violation(self, value: np.ndarray) -> str | None:
        return "positive" if (value < 0).any() else None


class Interval(Constraint):
    """Between two bounds, moved on the logit scale."""

    low: float
    high: float

    event_ndim = 0

    def move(self, origin: Array, step: Array, is_fixed: Array) -> Array:
        below = (origin - self.low) * jax.nn.sigmoid(step)
        above = (self.high - origin) * jax.nn.sigmoid(-step)
        return self.low + (self.high - self.low) * numerics.divide(below, below + above)

    def difference(self, origin: Array, value: Array, is_fixed: Array) -> Array:
        below = _log_ratio(value - self.low, origin - self.low)
        return below - _log_ratio(self.high - value, self.high - origin)

    def free(self, origin: Array, is_fixed: Array) -> Array:
        return ~is_fixed & (origin > self.low) & (origin < self.high)

    def violation(self, value: np.ndarray) -> str | None:
        outside = (value < self.low) | (value > self.high)
        return f"between {self.low:g} and {self.high:g}" if outside.any() else None


class Simplex(Constraint):
    """Probabilities along the last axis, moved by log ratios to the largest free one."""

    event_ndim = 1

    def move(self, origin: Array, step: Array, is_fixed: Array) -> Array:
        step = jnp.where(origin > 0, step, 0)
        scaled = origin * jnp.exp(step - jax.lax.stop_gradient(step.max(-1, keepdims=True)))
        return self.complete(scaled, jnp.where(is_fixed | (origin == 0), origin, jnp.nan))

    def difference(self, origin: Array, value: Array, is_fixed: Array) -> Array:
        ratio = _log_ratio(value, origin)
        return ratio - jnp.where(_pivot(origin, is_fixed), ratio, 0).sum(-1, keepdims=True)

    def free(self, origin: Array, is_fixed: Array) -> Array:
        return ~is_fixed & (origin > 0) & ~_pivot(origin, is_fixed)

    def count(self, is_fixed: HostArray) -> Any:
        return _count_less_one(is_fixed)

    def violation(self, value: np.ndarray) -> str | None:
        if (value < 0).any() or _misses_total(value, np.nansum(value, axis=-1) - 1):
            return "probabilities that sum to 1 along the last axis"
        return None

    def complete(self, drawn: Array, given: Array) -> Array:
        free = jnp.isnan(given)
        remaining_mass = jnp.maximum(1 - jnp.where(free, 0, given).sum(-1, keepdims=True), 0)
        drawn = jnp.where(free, drawn, 0)
        even = numerics.divide(free.astype(drawn.dtype), free.sum(-1, keepdims=True))
        shares = numerics.divide(drawn, drawn.sum(-1, keepdims=True), even)
        return jnp.where(free, remaining_mass * shares, given)


class UnitVector(Constraint):
    """Vectors of norm 1 along the last axis, moved by stereographic projection.

    The free entries lie on a sphere, whose radius is what the fixed ones leave. The coordinates
    span its tangent plane at the origin, and the largest free entry has none.
    """

    event_ndim = 1

    def move(self, origin: Array, step: Array, is_fixed: Array) -> Array:
        centre = _normalise(jnp.where(is_fixed, 0, origin))
        moved = (1 - _dot(step, step) / 4) * centre + self._reflect(step, centre, is_fixed)
        return self.complete(moved, jnp.where(is_fixed, origin, jnp.nan))

    def difference(self, origin: Array, value: Array, is_fixed: Array) -> Array:
        centre, moved = (_normalise(jnp.where(is_fixed, 0, v)) for v in (origin, value))
        cosine = _dot(centre, moved)
        tangent = numerics.divide(2 * (moved - cosine * centre), 1 + cosine)
        return self._reflect(tangent, centre, is_fixed)

    def free(self, origin: Array, is_fixed: Array) -> Array:
        has_room = (~is_fixed & (origin != 0)).any(axis=-1, keepdims=True)
        return ~is_fixed & has_room & ~_pivot(jnp.abs(origin), is_fixed)

    def count(self, is_fixed: HostArray) -> Any:
        return _count_less_one(is_fixed)

    def violation(self, value: np.ndarray) -> str | None:
        excess = np.sqrt(np.nansum(value**2, axis=-1)) - 1
        return "of norm 1 along the last axis" if _misses_total(value, excess) else None

    def complete(self, drawn: Array, given: Array) -> Array:
        free = jnp.isnan(given)
        known, drawn = jnp.where(free, 0, given), jnp.where(free, drawn, 0)
        # If the free entries were all drawn as zero, they have no direction, and get equal values.
        direction = _normalise(jnp.where((drawn != 0).any(axis=-1, keepdims=True), drawn, free))
        return jnp.where(free, _root(1 - _dot(known, known)) * direction, given)

    def _reflect(self, vector: Array, centre: Array, is_fixed: Array) -> Array:
        """Swap the tangent plane at ``centre`` with the plane in which the pivot entry is zero."""
        normal = centre + jnp.sign(centre) * _pivot(jnp.abs(centre), is_fixed)
        return vector - 2 * numerics.divide(_dot(normal, vector), _dot(normal, normal)) * normal


class PositiveDefinite(Constraint):
    """Covariance matrices on the last two axes, moved by scaling their Cholesky factor."""

    event_ndim = 2

    def move(self, origin: Array, step: Array, is_fixed: Array) -> Array:
        identity = jnp.eye(origin.shape[-1], dtype=origin.dtype)
        scaling = jnp.tril(step, -1) + identity * jnp.exp(step * identity)
        factor = linalg.product(linalg.cholesky(origin), scaling)
        return linalg.symmetrize(linalg.product(factor, linalg.transpose(factor)))

    def difference(self, origin: Array, value: Array, is_fixed: Array) -> Array:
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
            symmetric = np.allclose(
                correlations, correlations.swapaxes(1, 2), atol=_SYMMETRY_TOLERANCE
            )
            if symmetric and (np.linalg.eigvalsh(correlations) > 0).all():
                return None
        return "symmetric and positive definite"


def _pivot(sizes: Array, is_fixed: Array) -> Array:
    """Mark the largest entry that is not fixed. It follows from the others along the last axis."""
    largest = jnp.where(is_fixed, -1, sizes).argmax(axis=-1, keepdims=True)
    return jnp.arange(sizes.shape[-1]) == largest


def _count_less_one(is_fixed: HostArray) -> Any:
    """Count the entries that are not fixed, less one in each vector along the last axis."""
    return ((~is_fixed).sum(axis=-1) - (~is_fixed).any(axis=-1)).sum()


def _misses_total(value: np.ndarray, excess: np.ndarray) -> bool:
    """Whether some vector's sum or norm is not 1, given the ``excess`` of each over 1."""
    # If some entries are NaN, those that are given may fall short of the total.
    return bool((np.where(np.isnan(value).any(axis=-1), excess, abs(excess)) > _TOLERANCE).any())


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=-1, keepdims=True)


def _root(square: Array) -> Array:
    """Take the square root. From zero down it is zero, with a gradient of zero instead of NaN."""
    return jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))


def _normalise(vector: Array) -> Array:
    """Scale to norm 1 along the last axis. A vector of zeros stays as it is."""
    return numerics.divide(vector, _root(_dot(vector, vector)))


def _log_ratio(value: Array, origin: Array) -> Array:
    """Compute log(value / origin), but keep it finite where either is zero."""
    ratio = numerics.divide(value, origin, 1.0)
    return jnp.log(jnp.maximum(ratio, jnp.finfo(ratio.dtype).tiny))


def interval(low: float, high: float) -> Constraint:
    """Constrain every entry of a parameter to lie between two bounds.

    Gradient steps then work on logit((θ - low) / (high - low)).

    Args:
        low: the lower bound, which must be finite.
        high: the upper bound, which must be finite and above ``low``.

    Returns:
        A constraint for the ``constraints`` of a model or a family.

    Example:
        >>> import emjax as em
        >>> constraints = {"correlation": em.constraints.interval(-1, 1)}
        >>> constraints["correlation"]
        Interval(low=-1.0, high=1.0)
    """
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
#: The last axis holds a vector of norm 1, such as a direction.
unit_vector: Constraint = UnitVector()
#: The last two axes hold a symmetric positive definite matrix.
positive_definite: Constraint = PositiveDefinite()
