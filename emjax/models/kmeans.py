"""k-means."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics, parameters
from emjax.core.data.containers import Rows
from emjax.core.errors import Flaw, whole_number
from emjax.core.model import Model, read_arguments
from emjax.core.numerics.chunks import chunk_rows, map_over_chunks, sum_over_chunks
from emjax.core.types import Array, Fixed, Key, Params, Scalar, Stats
from emjax.families.gaussian.family import Gaussian
from emjax.models.common.components import EMPTY
from emjax.models.mixture import Mixture
from emjax.models.starts.partition import partition_in_own_units, subsample
from emjax.models.starts.recipes import NAMED, choose_recipe


class Clusters(NamedTuple):
    """The rows nearest to each of ``centres (k, d)``.

    Attributes:
        centres: what the rows were assigned by.
        counts: ``(k, d)``, their observed cells.
        offsets: ``(k, d)``, the sums of their differences from the centre.
        inertia: the sum of the squares of all those differences.
    """

    centres: Array
    counts: Array
    offsets: Array
    inertia: Scalar


class KMeans(Model):
    """Lloyd's k-means: EM with every row given wholly to its nearest centre.

    The one parameter is ``mean (k, d)``, and a fit minimises the `inertia` I, the sum of squared
    distances to the nearest centre. Missing cells are left out of distances and means. For n rows
    with N observed cells, ``log_likelihood`` is that of rows and assignments under k equally likely
    spherical Gaussians with their best common variance,

        -N/2 (log(2π I / N) + 1) - n log k,

    which ranks fits as the inertia does, and whose gains do not depend on the data's unit.

    Args:
        n_clusters: k.
    """

    strategies = tuple(NAMED)

    def __init__(self, n_clusters: int) -> None:
        self.n_clusters = whole_number("n_clusters", n_clusters)
        # Data is valid for k-means just when it is for this mixture, which therefore reads it.
        self.reader = Mixture(Gaussian("spherical"), self.n_clusters)

    # The steps.

    def init(
        self,
        key: Key,
        data: Any,
        *,
        strategy: str | None = None,
        given: Fixed | None = None,
        restart: Array | None = None,
    ) -> Params:
        k, (sample_key, partition_key) = self.n_clusters, jax.random.split(key)
        _, rows = subsample(sample_key, self.prepare(data), k)
        recipe, known = choose_recipe(key, strategy, restart), (given or {}).get("mean")
        cluster = partition_in_own_units(partition_key, rows, k, recipe, known)
        members = rows.weights * (cluster == jnp.arange(k)[:, None])
        observed = _observed(rows)
        counts = numerics.matmul(members, observed.astype(members.dtype))
        sums = numerics.matmul(members, jnp.where(observed, rows.values, 0))
        overall = numerics.divide(sums.sum(axis=0), counts.sum(axis=0))
        return {"mean": numerics.divide(sums, counts, overall)}

    def e_step(
        self, params: Params, data: Any, *, temperature: Any = None
    ) -> tuple[Clusters, Scalar]:
        """Assign the rows. A ``temperature`` leaves a certain assignment as it is."""
        rows, centres, k = self.prepare(data), params["mean"], self.n_clusters

        def over(rows: Rows) -> tuple[Array, Array, Scalar, Scalar]:
            nearest, observed = _nearest(centres, rows), _observed(rows)
            members = rows.weights * (nearest == jnp.arange(k)[:, None])
            offsets = jnp.where(observed, rows.values - centres[nearest], 0)
            return (
                numerics.matmul(members, observed.astype(members.dtype)),
                numerics.matmul(members, offsets),
                (rows.weights * (offsets**2).sum(axis=1)).sum(),
                (rows.weights * observed.any(axis=1)).sum(),
            )

        counts, offsets, inertia, n = sum_over_chunks(over, rows, chunk_rows(centres.size))
        clusters = Clusters(centres, counts, offsets, inertia)
        log_variance = jnp.log(_variance(clusters))
        return clusters, -counts.sum() / 2 * (numerics.LOG_2PI + log_variance + 1) - n * float(
            np.log(k)
        )

    def q(self, params: Params, stats: Clusters, data: Any) -> Scalar:
        shift = params["mean"] - stats.centres
        return (shift * (stats.offsets - stats.counts * shift / 2)).sum() / _variance(stats)

    def m_step(
        self, params: Params, stats: Clusters, data: Any, *, fixed: Fixed | None = None
    ) -> Params:
        mean = stats.centres + numerics.divide(stats.offsets, stats.counts)
        return parameters.impose({"mean": mean}, fixed, self.constraints)

    # Using a fit.

    def predict(self, params: Params, data: Any) -> Array:
        """Each row's nearest centre, ``(n,)``."""
        return _predict(*read_arguments(self, params, data)[1:])

    def posterior(self, params: Params, data: Any) -> Array:
        """The indicators of `predict`, ``(n, k)``."""
        return jax.nn.one_hot(self.predict(params, data), self.n_clusters)

    def inertia(self, params: Params, data: Any) -> Scalar:
        """The weighted sum of squared distances from each row to its nearest centre."""
        return _inertia(*read_arguments(self, params, data))

    # Hooks.

    def summarize(self, data: Any) -> Stats:
        return self.reader.summarize(data)

    def adapt(self, summary: Stats) -> Self:
        return self.replace(reader=self.reader.adapt(summary))

    def prepare(self, data: Any) -> Rows:
        return self.reader.prepare(data)

    def permute(self, params: Params, order: Array) -> Params:
        """The same clusters, with ``order[j]`` in place ``j``."""
        return {"mean": params["mean"][order]}

    def canonical(self, params: Params, data: Rows) -> Params:
        if data.labels is not None:
            return params
        return self.permute(params, jnp.argsort(params["mean"][:, 0]))

    def flaws(self, params: Params, data: Rows, fixed: Fixed) -> dict[Flaw, Array]:
        held = parameters.is_fixed(fixed, "mean", params["mean"]).all(axis=1)
        return {EMPTY: (~held & (self.e_step(params, data)[0].counts.sum(axis=1) == 0)).any()}


def _observed(rows: Rows) -> Array:
    """The cells ``(n, d)`` that count."""
    return ~jnp.isnan(rows.values) & (rows.weights > 0)[:, None]


def _nearest(centres: Array, rows: Rows) -> Array:
    """Each row's cluster ``(n,)``: its label if it has one."""
    # Expanding the square would be faster, and would lose tight clusters far from the origin.
    squares = (rows.values.T - centres[:, :, None]) ** 2
    if rows.missing is not False:
        squares = jnp.where(jnp.isnan(rows.values.T), 0, squares)
    nearest = squares.sum(axis=1).argmin(axis=0)
    return nearest if rows.labels is None else jnp.where(rows.labels >= 0, rows.labels, nearest)


def _variance(clusters: Clusters) -> Scalar:
    """The mean square, kept above zero where every row is on its centre."""
    smallest = jnp.finfo(clusters.inertia.dtype).tiny / numerics.epsilon()
    return jnp.maximum(numerics.divide(clusters.inertia, clusters.counts.sum()), smallest)


@jax.jit
def _predict(params: Params, rows: Rows) -> Array:
    centres = params["mean"]
    return map_over_chunks(lambda chunk: _nearest(centres, chunk), rows, chunk_rows(centres.size))


@jax.jit
def _inertia(model: KMeans, params: Params, rows: Rows) -> Scalar:
    return model.e_step(params, rows)[0].inertia
