"""Rows measured against several normal distributions, whether or not cells are missing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.numerics.moments import Moments
from emjax.core.types import Array, PyTree
from emjax.families.gaussian.covariance import Layout
from emjax.families.gaussian.missing import Conditional, condition


class Normals(NamedTuple):
    """Means ``(k, d)`` and covariances, factored once.

    A missing cell stands at its conditional mean given the rest of its row. The distance of the
    row so completed is that of its observed cells under their own marginal distribution.
    """

    layout: Layout
    mean: Array
    cov: Array
    whitener: Array
    log_det: Array

    @classmethod
    def of(cls, layout: Layout, mean: Array, cov: Array) -> "Normals":
        """From one covariance for each mean."""
        return cls(layout, mean, cov, *layout.whiten(cov))

    def measure(self, rows: Rows) -> tuple[Array, Array, Any]:
        """Squared distances ``(k, n)``, log det of the observed cells' covariance, and their count.

        The last two broadcast against the first.
        """
        n, d = rows.values.shape

        def complete() -> tuple[Array, Array]:
            log_det = jnp.broadcast_to(self.log_det[:, None], (len(self.mean), n))
            return self.layout.distances(self.whitener, self.mean, rows.values.T), log_det

        def incomplete() -> tuple[Array, Array]:
            given = self._condition(rows, None)
            distances = (self.layout.apply(self.whitener, given.offsets) ** 2).sum(axis=1)
            return distances, self.log_det[:, None] - given.log_det

        n_observed = d if rows.missing is False else (~jnp.isnan(rows.values)).sum(axis=1)
        distance, log_det = by_gaps(rows, complete, incomplete)
        return distance, log_det, n_observed

    def sums(
        self, rows: Rows, responsibilities: Array, precisions: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """The expected sums of 1, x - mean and its square, under ``responsibilities (k, n)``.

        Given ``precisions (k, n)``, a row's covariance is divided by its precision and its terms
        are multiplied by it.
        """
        origin = lax.stop_gradient(self.mean)
        weights = responsibilities if precisions is None else responsibilities * precisions

        def of(offsets: Array) -> tuple[Array, Array]:
            return (weights[:, None] * offsets).sum(axis=2), self.layout.scatter(offsets, weights)

        def incomplete() -> tuple[Array, Array]:
            given = self._condition(rows, responsibilities)
            first, second = of(given.offsets + (self.mean - origin)[:, :, None])
            return first, second + given.cov

        first, second = by_gaps(rows, lambda: of(rows.values.T - origin[:, :, None]), incomplete)
        return weights.sum(axis=1), first, second

    def moments(self, sums: tuple[Array, Array, Array]) -> Moments:
        """The moments of rows with these `sums`."""
        return Moments.from_sums(lax.stop_gradient(self.mean), *sums)

    def expected_rows(self, rows: Rows, posterior: Array) -> Array:
        """The rows ``(n, d)`` with each missing cell at its mean under ``posterior (k, n)``."""
        completed = self.mean[:, :, None] + self._condition(rows, None).offsets
        expected = (posterior[:, None] * completed).sum(axis=0).T
        return jnp.where(jnp.isnan(rows.values), expected, rows.values)

    def _condition(self, rows: Rows, weights: Array | None) -> Conditional:
        if self.layout.dense:
            return condition(self.mean, self.layout.precision(self.whitener), rows.values, weights)
        missing = jnp.isnan(rows.values.T)
        marks = missing.astype(self.mean.dtype)
        return Conditional(
            offsets=jnp.where(missing, 0, rows.values.T - self.mean[:, :, None]),
            log_det=numerics.matmul(jnp.log(self.cov), marks),
            cov=None if weights is None else self.cov * numerics.matmul(weights, marks.T),
        )


def by_gaps(rows: Rows, complete: Callable[[], PyTree], incomplete: Callable[[], PyTree]) -> PyTree:
    """Whichever result suits ``rows``. Only where tracing hides their values do both compile."""
    if rows.missing is None:
        return lax.cond(numerics.anywhere(jnp.isnan(rows.values)), incomplete, complete)
    return incomplete() if rows.missing else complete()


def rough_moments(layout: Layout, rows: Rows, responsibilities: Array, variance: Any) -> Moments:
    """Moments to start from, which take missing cells to be independent of the others.

    ``variance (d,)`` stands in where a component has seen too little of a column to have its own.
    """
    k, d = len(responsibilities), rows.values.shape[1]
    if rows.missing is False and (not layout.dense or d < 4 * k):
        return _from_features(layout, rows, responsibilities)
    count, values = responsibilities.sum(axis=1), rows.values.T
    seen = (rows.weights > 0) & ~jnp.isnan(values)
    observed = numerics.matmul(responsibilities, seen.T.astype(values.dtype))
    mean = numerics.divide(
        numerics.matmul(responsibilities, jnp.where(seen, values, 0).T), observed
    )
    offsets = jnp.where(seen, values - mean[:, :, None], 0)
    first = (responsibilities[:, None] * offsets).sum(axis=2)
    moments = Moments.from_sums(mean, count, first, layout.scatter(offsets, responsibilities))
    own = numerics.divide(layout.diagonal(moments.scatter), observed)
    unseen = jnp.maximum(count[:, None] - observed, 0) * jnp.where(own > 0, own, variance)
    return moments.replace(scatter=moments.scatter + layout.from_diagonal(unseen))


def _from_features(layout: Layout, rows: Rows, responsibilities: Array) -> Moments:
    """`rough_moments` of complete rows by one product, with features that all restarts share."""
    d, values = rows.values.shape[1], jnp.where(rows.weights > 0, rows.values.T, 0)
    centre = numerics.matmul(values, rows.weights / rows.weights.sum())
    offsets = jnp.where(rows.weights > 0, values - centre[:, None], 0)
    features = jnp.concatenate([jnp.ones_like(offsets[:1]), offsets, layout.squares(offsets)])
    sums = numerics.matmul(responsibilities, features.T)
    second = layout.unpack(sums[:, d + 1 :], d)
    # As much as the subtraction may lose is put back, which keeps the scatter definite.
    lost = layout.from_diagonal(16 * numerics.epsilon() * layout.diagonal(second))
    return Moments.from_sums(centre, sums[:, 0], sums[:, 1 : d + 1], second + lost)
