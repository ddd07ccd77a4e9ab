"""What the linear, logistic and Poisson regression families have in common.

In each of them, the response of a row depends on its covariates x only through the linear
predictor, intercept + coef · x.
"""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core import numerics
from emjax.core.data.columns import Columns
from emjax.core.data.containers import Rows
from emjax.core.data.table import Table
from emjax.core.errors import DataError, Flaw
from emjax.core.family import Family
from emjax.core.module import Module
from emjax.core.numerics import linalg
from emjax.core.numerics.whitening import whiten_columns
from emjax.core.types import Array, DataLike, Fixed, HostArray, Key, Params, Stats
from emjax.families.common.columnwise import Support

REDUNDANT = Flaw(
    "a covariate is constant, duplicated or a combination of others, or there are more "
    "covariates than rows, so the coefficients are not determined",
    "Drop such covariates (the intercept is built in), or give LinearRegression "
    "prior=em.priors.NormalInverseWishart()",
    fatal=False,
)

# The share of starts that fit their lines to clusters of rows. The rest use a few random rows for
# each line, which succeeds less often but also finds lines that no clustering reveals.
_SHARE_OF_CLUSTER_STARTS = 0.3


class Design(Module):
    """A summary of the covariates of the whole training data.

    Attributes:
        centre: ``(p,)``, their mean.
        cov: ``(p, p)``, their covariance.
        redundant: whether the covariance is singular; false if the data is traced.
    """

    centre: Array
    cov: Array
    redundant: Array

    @classmethod
    def of(cls, columns: Columns) -> "Design":
        """Return the design of the covariates that ``columns`` summarises, with ``joint=True``."""
        joint = columns.joint
        assert joint is not None
        centre, cov = joint.mean, joint.scatter / joint.count
        if numerics.is_traced(columns):
            return cls(centre, cov, np.array(False))
        redundant = whiten_columns(centre, columns.variance, cov).redundant
        return cls(centre, cov, np.array(redundant.any()))


class Regression(Family):
    """A response whose distribution depends on the predictor intercept + coef · covariates.

    Attributes:
        support: the values that the response can take.
        design: a summary of the training data's covariates; None until the family is bound.
    """

    location = "coef"
    support: ClassVar[Support]

    def __init__(self) -> None:
        self.design: Design | None = None

    def init(self, key: Key, data: DataLike) -> Params:
        return self.start_alone(key, data)

    def expectation(self, predictor: Array) -> Array:
        """Return the mean of the response, given its linear predictor."""
        return predictor

    # Reading the data, and binding the family to it.

    def has_response(self, values: HostArray) -> HostArray:
        """Mark the rows of ``values (n, d)`` that say something about the parameters."""
        return ~numerics.namespace(values).isnan(values).all(axis=1)

    def survey(self, table: Table, rows: Rows) -> Stats:
        """Summarise the response, and the covariates of the rows that have a response."""
        values = self.encode(table)
        return Columns.of(table, rows.weights), self.survey_covariates(values, rows)

    def survey_covariates(self, values: HostArray, rows: Rows) -> Columns:
        """Summarise the covariates of the ``rows`` that have a response in ``values``."""
        weights = rows.weights * self.has_response(values)
        covariates = Columns.of(Table(rows.covariates, None, "covariates"), weights, joint=True)
        names = tuple(f"{name} of the covariates" for name in covariates.names)
        return covariates.replace(names=names)

    def tailor(self, survey: Stats, n_components: int) -> Self:
        for columns in survey:
            columns.check()
        return self.replace(design=Design.of(survey[1]))

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        if self.design is None:
            return {}
        # Fixing some coefficients may determine the rest, so warn only if all of them are free.
        all_free = fixed.keys().isdisjoint({"intercept", "coef"})
        return {REDUNDANT: jnp.asarray(self.design.redundant) & all_free}

    # The linear predictor. It measures the covariates from their mean, so that covariates with a
    # large offset lose no digits.

    @property
    def centre(self) -> Array:
        """The point that covariates are measured from. It affects nothing but rounding."""
        return jnp.zeros(1) if self.design is None else lax.stop_gradient(self.design.centre)

    def predictor_at_centre(self, params: Params) -> Array:
        """Return the linear predictor at `centre`."""
        return params["intercept"] + (params["coef"] * self.centre).sum(axis=-1)

    def predictor(self, params: Params, covariates: Array | None) -> Array:
        """Return intercept + coef · x, ``(k, n)``, or ``(k, d, n)`` for ``d`` responses.

        The axis ``k`` is absent for the parameters of one component, and ``n`` for a single row.
        """
        assert covariates is not None
        if params["coef"].shape[-1:] != covariates.shape[-1:]:
            raise DataError(
                f"There are {covariates.shape[-1]} covariates, but a component's coef has shape "
                f"{params['coef'].shape}. Its last axis must have one entry for each covariate."
            )
        from_centre = numerics.matmul(params["coef"], (covariates - self.centre).T)
        level = self.predictor_at_centre(params)
        return from_centre + (level[..., None] if covariates.ndim == 2 else level)

    def predictor_rounding(self, params: Params) -> tuple[Array, Array]:
        """Estimate the two rounding errors of each linear predictor, shaped like ``intercept``.

        The first is the error of `predictor_at_centre`, which is the same in all rows. The second
        is the error of adding a typical row's own terms, which differs from row to row.
        """
        size = jnp.abs(params["coef"])
        spread = 0 if self.design is None else jnp.sqrt(linalg.diagonal(self.design.cov))
        shared = jnp.abs(params["intercept"]) + (size * jnp.abs(self.centre)).sum(axis=-1)
        own = jnp.abs(self.predictor_at_centre(params)) + (size * spread).sum(axis=-1)
        return numerics.epsilon() * shared, numerics.epsilon() * own

    # Starts.

    def starting_weights(self, key: Key, rows: Rows, responsibilities: Array, size: int) -> Array:
        """Choose the rows that each component's starting line is fitted to, as weights ``(k, n)``.

        Some starts use the clusters in ``responsibilities``, and the others draw ``size`` random
        rows for each component. Clusters are poor guides to lines that cross, or that run through
        a cloud of other rows, whereas a few random rows often all come from one line.
        """
        k, n = responsibilities.shape
        observed = self.has_response(rows.values)
        # Each row counts only in its likeliest cluster. Even with a tiny weight, the rows of a far
        # cluster would have the leverage to turn a line.
        is_likeliest = jnp.arange(k)[:, None] == responsibilities.argmax(axis=0)
        clusters = jnp.where(observed & is_likeliest, responsibilities, 0)
        if rows.labels is not None or k == 1:
            return clusters

        # Draw rows in proportion to their weights, by inverting the distribution function.
        uniform = jax.random.uniform(key, (k, size + 1))
        cumulative = jnp.cumsum(clusters.sum(axis=0))
        drawn = (cumulative < (1 - uniform[:, 1:, None]) * cumulative[-1]).sum(axis=-1)
        times_drawn = (drawn[..., None] == jnp.arange(n)).sum(axis=1)
        # A component without any responsibility takes no part in the fit.
        is_active = responsibilities.any(axis=1)
        by_clusters = (uniform[0, 0] < _SHARE_OF_CLUSTER_STARTS) | (is_active.sum() == 1)
        return jnp.where(by_clusters, clusters, times_drawn * is_active[:, None])
