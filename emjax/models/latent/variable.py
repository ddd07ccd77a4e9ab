"""The interface between `Latent` and its latent variable, and the discrete latent variable."""

from collections.abc import Callable
from typing import ClassVar, Generic, TypeVar

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.data.containers import Data
from emjax.core.errors import whole_number
from emjax.core.module import Module
from emjax.core.numerics.row_map import map_rows
from emjax.core.types import Array, PyTree, Scalar, Stats
from emjax.models.common.components import most_probable

#: The function ``(row, z) -> log p(row, z)``, with the parameters already filled in.
#: ``row`` is one row of what `values_and_covariates` returns.
LogJoint = Callable[[PyTree, Array], Scalar]

#: The form in which `Latent.posterior` returns the posterior to the user.
Summary = TypeVar("Summary")


def values_and_covariates(rows: Data) -> PyTree:
    """Select the fields of the data that a `LogJoint` reads, as a pytree to map over."""
    return rows.values, rows.covariates


class Variable(Module, Generic[Summary]):
    """A latent variable z that each row has its own copy of, and a way to sum or integrate over z.

    Attributes:
        exact: true if the sums over z are exact, and false if they are approximations.
        sampled: true if the sums over z are Monte Carlo estimates.
        default_restarts: how many starts a fit draws by default; fewer where a step costs more.
    """

    exact: ClassVar[bool] = False
    sampled: ClassVar[bool] = False
    default_restarts: ClassVar[int]

    def infer(self, joint: LogJoint, rows: Data) -> tuple[Stats, Array]:
        """Run the E-step: return the posterior of z, and each row's log-likelihood ``(n,)``."""
        raise NotImplementedError

    def expect(self, joint: LogJoint, posterior: Stats, rows: Data) -> Scalar:
        """Compute Q = Σᵢ weightᵢ E[log p(rowᵢ, z)] under a ``posterior`` from `infer`."""
        raise NotImplementedError

    def summarize(self, posterior: Stats) -> Summary:
        """Convert a ``posterior`` from `infer` to the form that the user receives."""
        raise NotImplementedError

    def point_estimate(self, summary: Summary) -> Array:
        """Estimate each row's z from what `summarize` returned."""
        raise NotImplementedError


class Discrete(Variable[Array]):
    """A latent variable for `Latent` that takes the integer values 0 to ``k - 1``.

    Every value is evaluated for every row, so the likelihood p(x) = Σ_z p(x, z) and the posterior
    p(z | x) = p(x, z) / p(x) are exact. ``em.Data(values, labels=...)`` gives the value of z for
    the rows where it is known.

    Args:
        k: the number of values.

    Example:
        One of two coins is picked at random and tossed. Which coin was it, given heads?

        >>> import emjax as em
        >>> import jax.numpy as jnp
        >>> def log_joint(params, x, z):
        ...     heads = params["heads"][z]
        ...     return jnp.log(0.5 * jnp.where(x == 1, heads, 1 - heads))
        >>> params = {"heads": jnp.array([0.3, 0.9])}
        >>> model = em.Latent(log_joint, em.Discrete(2), init=lambda key, data: params)
        >>> print(model.posterior(params, [1]).round(2))
        [[0.25 0.75]]
    """

    exact = True
    default_restarts = 32

    def __init__(self, k: int) -> None:
        self.k = whole_number("k", k)

    def table(self, joint: LogJoint, rows: Data) -> Array:
        """Evaluate the log joint density at every value of z, for every row.

        Args:
            joint: a function from one row's ``(values, covariates)`` and z to log p(row, z).
            rows: prepared data.

        Returns:
            log p(row, z), ``(k, n)``. A row with a label has -inf at all other values of z.
        """
        z = jnp.arange(self.k)
        inputs = values_and_covariates(rows)
        log_joints = jax.vmap(lambda z: map_rows(lambda row: joint(row, z), inputs))(z)
        if rows.labels is None:
            return log_joints
        is_allowed = (rows.labels < 0) | (rows.labels == z[:, None])
        return jnp.where(is_allowed, log_joints, -jnp.inf)

    def infer(self, joint: LogJoint, rows: Data) -> tuple[Array, Array]:
        return numerics.softmax(self.table(joint, rows))

    def expect(self, joint: LogJoint, posterior: Array, rows: Data) -> Scalar:
        inputs = values_and_covariates(rows)

        def term_of_q(z: Array, responsibilities: Array) -> Scalar:
            # The density may overflow at a row that z cannot produce. Its responsibility is zero,
            # but 0 × inf would still put NaN in the gradient. So evaluate the row with the largest
            # responsibility in its place.
            likeliest = jax.tree.map(lambda leaf: leaf[responsibilities.argmax()], inputs)

            def of_row(item: tuple[PyTree, Array]) -> Scalar:
                row, is_possible = item
                return joint(numerics.select(is_possible, row, likeliest), z)

            log_joints = map_rows(of_row, (inputs, responsibilities > 0))
            return numerics.weigh(responsibilities * rows.weights, log_joints).sum()

        return jax.vmap(term_of_q)(jnp.arange(self.k), posterior).sum()

    def summarize(self, posterior: Array) -> Array:
        return posterior.T

    def point_estimate(self, summary: Array) -> Array:
        return most_probable(summary)
