"""The BFGS estimate of minus the inverse Hessian: whole for few parameters, in pieces for many."""

from typing import NamedTuple

import jax.numpy as jnp

from emjax.core.numerics import matmul
from emjax.core.types import Array

# Up to this many coordinates, updating a whole matrix costs little beside an E-step.
_LARGEST_DENSE = 320
# How many updates are kept beyond that size.
_MEMORY = 24


class Dense(NamedTuple):
    """The matrix itself."""

    matrix: Array

    def times(self, vector: Array) -> Array:
        """The product with ``vector``."""
        return (self.matrix * vector).sum(axis=1)

    def plus(self, left: Array, right: Array) -> "Dense":
        """The estimate with left rightᵀ + right leftᵀ added."""
        return Dense(self.matrix + jnp.outer(left, right) + jnp.outer(right, left))

    def with_room(self) -> "Dense":
        """An estimate that can take another update."""
        return self


class LowRank(NamedTuple):
    """diag(diagonal) + leftsᵀ rights + rightsᵀ lefts, with ``n_used`` rows in use."""

    diagonal: Array
    lefts: Array
    rights: Array
    n_used: Array

    def times(self, vector: Array) -> Array:
        """The product with ``vector``."""
        used = jnp.arange(_MEMORY) < self.n_used
        on_lefts = jnp.where(used, matmul(self.lefts, vector), 0)
        on_rights = jnp.where(used, matmul(self.rights, vector), 0)
        updates = matmul(on_rights, self.lefts) + matmul(on_lefts, self.rights)
        return self.diagonal * vector + updates

    def plus(self, left: Array, right: Array) -> "LowRank":
        """The estimate with left rightᵀ + right leftᵀ added."""
        lefts, rights = self.lefts.at[self.n_used].set(left), self.rights.at[self.n_used].set(right)
        return LowRank(self.diagonal, lefts, rights, self.n_used + 1)

    def with_room(self) -> "LowRank":
        """An estimate that can take another update. Each builds on all before, so all must go."""
        return self._replace(n_used=self.n_used % _MEMORY)


InverseHessian = Dense | LowRank


def from_diagonal(diagonal: Array) -> InverseHessian:
    """The estimate before any update."""
    if len(diagonal) <= _LARGEST_DENSE:
        return Dense(jnp.diag(diagonal))
    rows = jnp.zeros((_MEMORY, len(diagonal)), diagonal.dtype)
    return LowRank(diagonal, rows, rows, jnp.int32(0))


def update(estimate: InverseHessian, move: Array, fall: Array, usable: Array) -> InverseHessian:
    """The estimate once the gradient fell by ``fall`` over ``move``, if that pair is ``usable``."""
    estimate, curvature = estimate.with_room(), (move * fall).sum()
    image = estimate.times(fall) / curvature
    other = (1 + (fall * image).sum()) / (2 * curvature) * move - image
    usable &= jnp.isfinite(other).all()
    return estimate.plus(jnp.where(usable, move, 0), jnp.where(usable, other, 0))
