"""The BFGS estimate of minus the inverse Hessian.

It is a dense matrix for few coordinates, and a diagonal plus a list of updates for many.
"""

from typing import NamedTuple

import jax.numpy as jnp

from emjax.core.numerics import matmul
from emjax.core.types import Array

# Up to this many coordinates, updating a whole matrix costs little beside an E-step.
_LARGEST_DENSE = 320
# How many updates are kept for more coordinates than that.
_MEMORY = 24


class Dense(NamedTuple):
    """The estimate as a whole matrix."""

    matrix: Array

    def times(self, vector: Array) -> Array:
        """Multiply ``vector`` by the estimate."""
        return (self.matrix * vector).sum(axis=1)

    def plus(self, left: Array, right: Array) -> "Dense":
        """Return the estimate with left rightᵀ + right leftᵀ added."""
        return Dense(self.matrix + jnp.outer(left, right) + jnp.outer(right, left))

    def with_room(self) -> "Dense":
        """Return the estimate unchanged, since it can take any number of updates."""
        return self


class LowRank(NamedTuple):
    """The estimate diag(diagonal) + leftsᵀ rights + rightsᵀ lefts, over ``n_used`` rows."""

    diagonal: Array
    lefts: Array
    rights: Array
    n_used: Array

    def times(self, vector: Array) -> Array:
        """Multiply ``vector`` by the estimate."""
        used = jnp.arange(_MEMORY) < self.n_used
        on_lefts = jnp.where(used, matmul(self.lefts, vector), 0)
        on_rights = jnp.where(used, matmul(self.rights, vector), 0)
        updates = matmul(on_rights, self.lefts) + matmul(on_lefts, self.rights)
        return self.diagonal * vector + updates

    def plus(self, left: Array, right: Array) -> "LowRank":
        """Return the estimate with left rightᵀ + right leftᵀ added."""
        lefts = self.lefts.at[self.n_used].set(left)
        rights = self.rights.at[self.n_used].set(right)
        return LowRank(self.diagonal, lefts, rights, self.n_used + 1)

    def with_room(self) -> "LowRank":
        """Make room for another update.

        Each update builds on all the earlier ones, so a full list is emptied and not shifted.
        """
        return self._replace(n_used=self.n_used % _MEMORY)


InverseHessian = Dense | LowRank


def from_diagonal(diagonal: Array) -> InverseHessian:
    """Return the estimate before any update, in the form that suits its size."""
    if len(diagonal) <= _LARGEST_DENSE:
        return Dense(jnp.diag(diagonal))
    rows = jnp.zeros((_MEMORY, len(diagonal)), diagonal.dtype)
    return LowRank(diagonal, rows, rows, jnp.int32(0))


def update(estimate: InverseHessian, s: Array, y: Array, usable: Array) -> InverseHessian:
    """Apply the BFGS update for a step ``s`` over which the gradient fell by ``y``.

    The update of H adds s zᵀ + z sᵀ, where z = (1 + yᵀHy / sᵀy) s / (2 sᵀy) - Hy / sᵀy. It adds
    zero if the pair is not ``usable``, or if z is not finite.
    """
    estimate = estimate.with_room()
    curvature = (s * y).sum()
    scaled = estimate.times(y) / curvature
    z = (1 + (y * scaled).sum()) / (2 * curvature) * s - scaled
    usable &= jnp.isfinite(z).all()
    return estimate.plus(jnp.where(usable, s, 0), jnp.where(usable, z, 0))
