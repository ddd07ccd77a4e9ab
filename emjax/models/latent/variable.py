"""What `Latent` asks of a latent variable, and the enumerated one."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.data.containers import Data
from emjax.core.errors import whole_number
from emjax.core.module import Module
from emjax.core.types import Array, PyTree, Scalar, Stats
from emjax.models.common.components import most_probable

#: log p(row, z) at given parameters. A row is one entry of `observed`.
Joint = Callable[[PyTree, Array], Scalar]


def observed(rows: Data) -> PyTree:
    """The part of the data that a `Joint` takes a row of."""
    return rows.values, rows.covariates


class Variable(Module):
    """A latent variable, one for each row, with a way to take expectations over it.

    Attributes:
        exact: false if the expectations are approximations.
        sampled: true if they are random ones.
        default_restarts: as in `Model`; fewer where a step costs more.
    """

    exact: ClassVar[bool] = False
    sampled: ClassVar[bool] = False
    default_restarts: ClassVar[int]

    def infer(self, joint: Joint, rows: Data) -> tuple[Stats, Array]:
        """The posterior, in whatever form `expect` takes, and each row's log-likelihood."""
        raise NotImplementedError

    def expect(self, joint: Joint, posterior: Stats, rows: Data) -> Scalar:
        """The expectation of ``joint``, summed over the weighted rows."""
        raise NotImplementedError

    def describe(self, posterior: Stats) -> Any:
        """The posterior as a user gets it."""
        raise NotImplementedError

    def estimate(self, description: Any) -> Array:
        """The best guess at each row's value, given what `describe` returned."""
        raise NotImplementedError


class Discrete(Variable):
    """A latent variable that is a whole number from 0 to ``k - 1``. Sums over it are exact.

    Args:
        k: how many values it has.
    """

    exact = True
    default_restarts = 32

    def __init__(self, k: int) -> None:
        self.k = whole_number("k", k)

    def table(self, joint: Joint, rows: Data) -> Array:
        """log p(row, z), ``(k, n)``. A label rules out the other values."""
        values = jnp.arange(self.k)
        table = jax.vmap(jax.vmap(joint, (0, None)), (None, 0))(observed(rows), values)
        if rows.labels is None:
            return table
        return jnp.where((rows.labels < 0) | (rows.labels == values[:, None]), table, -jnp.inf)

    def infer(self, joint: Joint, rows: Data) -> tuple[Array, Array]:
        return numerics.softmax(self.table(joint, rows))

    def expect(self, joint: Joint, posterior: Array, rows: Data) -> Scalar:
        def of_value(z: Array, shares: Array) -> Scalar:
            # A row that z cannot produce may overflow, and 0 × inf would spoil the gradient. The
            # row that fits z best stands in for it.
            def mend(leaf: Array) -> Array:
                possible = jnp.expand_dims(shares > 0, range(1, leaf.ndim))
                return jnp.where(possible, leaf, leaf[shares.argmax()])

            log_joints = jax.vmap(joint, (0, None))(jax.tree.map(mend, observed(rows)), z)
            return numerics.weigh(shares * rows.weights, log_joints).sum()

        return jax.vmap(of_value)(jnp.arange(self.k), posterior).sum()

    def describe(self, posterior: Array) -> Array:
        return posterior.T

    def estimate(self, description: Array) -> Array:
        return most_probable(description)
