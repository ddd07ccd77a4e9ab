"""What regressions of one column on covariates have in common."""

from typing import Any, ClassVar, Self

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
from emjax.core.types import Array, Fixed, Key, Params
from emjax.families.common.columnwise import Support

REDUNDANT = Flaw(
    "a covariate is constant, duplicated or a combination of others, or there are more "
    "covariates than rows, so the coefficients are not determined",
    "Drop such covariates (the intercept is built in), or give LinearRegression "
    "prior=em.priors.NormalInverseWishart()",
    fatal=False,
)


class Design(Module):
    """The covariates of the whole data.

    Attributes:
        centre: ``(p,)``, their mean.
        cov: ``(p, p)``, their covariance.
        redundant: whether that is singular; false where tracing hides it.
    """

    centre: Array
    cov: Array
    redundant: Array

    @classmethod
    def of(cls, columns: Columns) -> "Design":
        """The design of the covariates that ``columns`` summarises, jointly."""
        joint: Any = columns.joint
        centre, cov = joint.mean, joint.scatter / joint.count
        if numerics.is_traced(columns):
            return cls(centre, cov, np.array(False))
        spread = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1))
        least = np.linalg.eigvalsh(cov / spread / spread[:, None])[0]
        return cls(centre, cov, np.array(least < 1e-13))


class Regression(Family):
    """A response whose distribution depends on the predictor intercept + coef · covariates.

    Attributes:
        support: the values that the response can take.
        design: the training data's covariates, once bound.
    """

    location = "coef"
    support: ClassVar[Support]

    def __init__(self) -> None:
        self.design: Design | None = None

    def expectation(self, predictor: Array) -> Array:
        """The mean of the response."""
        return predictor

    def init(self, key: Key, data: Any) -> Params:
        return self.start_alone(key, data)

    def fill(self, params: Params, rows: Rows, posterior: Array) -> Array:
        means = self.expectation(self.predictor(params, rows.covariates))
        return numerics.weigh(posterior, means).sum(axis=0)[:, None]

    # The data.

    def encode(self, table: Table) -> Any:
        if table.shape[1] != 1:
            raise DataError(
                f"data has shape {table.shape}; {type(self).__name__} expects one response a row, "
                f"({table.shape[0]},), as in em.Data(y, covariates=x). For several, use em.Product."
            )
        return self.support.read(table)

    def survey(self, table: Table, rows: Rows) -> tuple[Columns, Columns]:
        observed = (values := self.encode(table)[:, 0]) == values
        weights = numerics.namespace(observed, rows.weights).where(observed, rows.weights, 0)
        covariates = Columns.of(Table(rows.covariates, None, "covariates"), weights, joint=True)
        names = tuple(f"{name} of the covariates" for name in covariates.names)
        return Columns.of(table, rows.weights), covariates.replace(names=names)

    def tailor(self, survey: tuple[Columns, Columns], n_components: int) -> Self:
        for columns in survey:
            columns.check()
        return self.replace(design=Design.of(survey[1]))

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        if self.design is None:
            return {}
        # Whoever fixes some of the coefficients may be doing so to determine the rest.
        all_free = fixed.keys().isdisjoint({"intercept", "coef"})
        return {REDUNDANT: jnp.asarray(self.design.redundant) & all_free}

    # Lines. Covariates are measured from their centre, so that an offset costs no digits.

    @property
    def centre(self) -> Any:
        """The covariates' origin. No result depends on it, beyond rounding."""
        return jnp.zeros(1) if self.design is None else lax.stop_gradient(self.design.centre)

    def level(self, params: Params) -> Array:
        """The predictor at the centre."""
        return params["intercept"] + (params["coef"] * self.centre).sum(axis=-1)

    def predictor(self, params: Params, covariates: Any) -> Array:
        """For one component or ``k``, and one row or ``n``: ``()`` up to ``(k, n)``."""
        slopes = numerics.matmul(params["coef"], (covariates - self.centre).T)
        level = self.level(params)
        return slopes + (level[..., None] if covariates.ndim == 2 else level)

    def predictor_rounding(self, params: Params) -> tuple[Array, Array]:
        """The predictor's rounding errors ``(k,)``: one that all rows share, and each row's own."""
        size = jnp.abs(params["coef"])
        spread = 0 if self.design is None else jnp.sqrt(linalg.diagonal(self.design.cov))
        shared = jnp.abs(params["intercept"]) + (size * jnp.abs(self.centre)).sum(axis=1)
        own = jnp.abs(self.level(params)) + (size * spread).sum(axis=1)
        return numerics.epsilon() * shared, numerics.epsilon() * own

    def seeds(self, key: Key, rows: Rows, responsibilities: Array, size: int) -> Array:
        """Weights ``(k, n)`` to fit starting lines with: often of ``size`` random rows each.

        Clusters of points are poor guides to lines that cross, or that run through a cloud of
        other rows, whereas a few rows often all come from one line.
        """
        observed = ~jnp.isnan(rows.values[:, 0])
        # Even a trace of a far cluster has the leverage to turn a line.
        nearest = jnp.arange(len(responsibilities))[:, None] == responsibilities.argmax(axis=0)
        clusters = jnp.where(observed & nearest, responsibilities, 0)
        if rows.labels is not None or len(clusters) == 1:
            return clusters
        weights, u = clusters.sum(axis=0), jax.random.uniform(key, (len(clusters), size + 1))
        cumulative = jnp.cumsum(weights)
        index = (cumulative < (1 - u[:, 1:, None]) * cumulative[-1]).sum(axis=-1)
        chosen = (index[..., None] == jnp.arange(len(weights))).sum(axis=1)
        return jnp.where(u[0, 0] < 0.3, clusters, chosen)
