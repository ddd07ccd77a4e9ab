"""k-means, as EM with hard assignments."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics, parameters
from emjax.core.data.containers import Data, Rows
from emjax.core.data.padding import pad, per_row, without_compiling
from emjax.core.errors import Flaw, whole_number
from emjax.core.model import Model, read_arguments
from emjax.core.numerics.chunks import chunk_rows, map_over_chunks, sum_over_chunks
from emjax.core.runtime.compilation import jit
from emjax.core.runtime.settings import entry_point
from emjax.core.types import Array, DataLike, Fixed, Key, Params, Scalar, Stats
from emjax.families.gaussian.family import Gaussian
from emjax.models.common.arguments import refuse_extras
from emjax.models.common.components import EMPTY, Temperature
from emjax.models.mixture import Mixture
from emjax.models.starts.partition import partition_in_own_units, subsample
from emjax.models.starts.recipes import NAMED, choose_recipe


class Clusters(NamedTuple):
    """What the E-step hands to the M-step: sums over the rows nearest to each centre.

    Attributes:
        centres: ``(k, d)``, the centres to which the rows were assigned.
        counts: ``(k, d)``, the number of observed cells in each cluster and column.
        offsets: ``(k, d)``, the sum of those cells' differences from their centre. Summing
            differences instead of values keeps the digits of data far from the origin.
        inertia: the sum of the squares of all the differences.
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
        n_clusters: k, the number of clusters.

    Example:
        >>> import emjax as em
        >>> result = em.fit(em.KMeans(2), em.datasets.load("faithful"))
        >>> print(result.params["mean"].round())
        [[ 2. 55.]
         [ 4. 80.]]

    References:
        Lloyd (1982). Least squares quantization in PCM. IEEE Transactions on Information Theory.
    """

    strategies = tuple(NAMED)

    def __init__(self, n_clusters: int) -> None:
        self.n_clusters = whole_number("n_clusters", n_clusters)
        # k-means accepts the same data as this mixture, so the mixture validates the data for it.
        self.reader = Mixture(Gaussian("spherical"), self.n_clusters)

    # The E-step, Q and the M-step.

    def e_step(
        self, params: Params, data: DataLike, *, temperature: Temperature = None
    ) -> tuple[Clusters, Scalar]:
        """Assign each row to its nearest centre. ``temperature`` has no effect on that."""
        rows = self.prepare(data)
        centres, k = params["mean"], self.n_clusters

        def of_chunk(rows: Rows) -> tuple[Array, Array, Scalar, Scalar]:
            nearest, observed = _nearest(centres, rows), _observed(rows)
            members = rows.weights * (nearest == jnp.arange(k)[:, None])
            offsets = jnp.where(observed, rows.values - centres[nearest], 0)
            counts = numerics.matmul(members, observed.astype(members.dtype))
            inertia = (rows.weights * (offsets**2).sum(axis=1)).sum()
            n_rows = (rows.weights * observed.any(axis=1)).sum()
            return counts, numerics.matmul(members, offsets), inertia, n_rows

        counts, offsets, inertia, n = sum_over_chunks(of_chunk, rows, chunk_rows(centres.size))
        clusters = Clusters(centres, counts, offsets, inertia)
        log_variance = jnp.log(_variance(clusters))
        log_density = -counts.sum() / 2 * (numerics.LOG_2PI + log_variance + 1)
        return clusters, log_density - n * float(np.log(k))

    def q(self, params: Params, stats: Clusters, data: DataLike) -> Scalar:
        # The fall in inertia from moving the centres to the new means, over twice the variance.
        shift = params["mean"] - stats.centres
        return (shift * (stats.offsets - stats.counts * shift / 2)).sum() / _variance(stats)

    def m_step(
        self, params: Params, stats: Clusters, data: DataLike, *, fixed: Fixed | None = None
    ) -> Params:
        # The mean of each cluster's rows. An empty cluster keeps its centre.
        mean = stats.centres + numerics.divide(stats.offsets, stats.counts)
        return parameters.impose({"mean": mean}, fixed, self.constraints)

    # Starts.

    def init(
        self,
        key: Key,
        data: DataLike,
        *,
        strategy: str | None = None,
        given: Fixed | None = None,
        restart: Array | None = None,
    ) -> Params:
        k = self.n_clusters
        sample_key, partition_key = jax.random.split(key)
        _, rows = subsample(sample_key, self.prepare(data), k)
        recipe = choose_recipe(key, strategy, restart)
        known = (given or {}).get("mean")
        cluster = partition_in_own_units(partition_key, rows, k, recipe, known)
        members = rows.weights * (cluster == jnp.arange(k)[:, None])
        observed = _observed(rows)
        counts = numerics.matmul(members, observed.astype(members.dtype))
        sums = numerics.matmul(members, jnp.where(observed, rows.values, 0))
        # A cluster that has no observed cell in a column starts at the column's overall mean.
        overall = numerics.divide(sums.sum(axis=0), counts.sum(axis=0))
        return {"mean": numerics.divide(sums, counts, overall)}

    # Using a fit.

    @entry_point
    def predict(self, params: Params, data: DataLike) -> Array:
        """Assign each row to its nearest centre.

        Args:
            params: the centres, such as ``result.params``.
            data: ``n`` rows, in any form that `emjax.fit` takes.

        Returns:
            The labels ``(n,)``.
        """
        return _predict(*read_arguments(self, params, data))

    @entry_point
    def posterior(self, params: Params, data: DataLike) -> Array:
        """Express `predict` as probabilities, in the form that a mixture gives them.

        Args:
            params: the centres, such as ``result.params``.
            data: ``n`` rows, in any form that `emjax.fit` takes.

        Returns:
            ``(n, k)``, with 1 at each row's nearest centre and 0 elsewhere.
        """

        def one_hot(labels: Array) -> Array:
            return (labels[:, None] == np.arange(self.n_clusters)).astype(numerics.float_dtype())

        return without_compiling(one_hot, self.predict(params, data))

    @entry_point
    def inertia(self, params: Params, data: DataLike) -> Scalar:
        """Compute the quantity that k-means minimises.

        Args:
            params: the centres, such as ``result.params``.
            data: ``n`` rows, in any form that `emjax.fit` takes.

        Returns:
            The weighted sum of squared distances from each row to its nearest centre.
        """
        model, params, rows = read_arguments(self, params, data)
        return _inertia(model, params, pad(model, rows))

    @entry_point
    def pointwise_log_likelihood(self, params: Params, data: DataLike) -> Array:
        """Compute each row's term of ``log_likelihood``, which falls with its squared distance.

        The variance is the best one for all of ``data``, with its weights. So a row's value depends
        on the other rows, and values from separate calls cannot be compared.

        Args:
            params: the centres, such as ``result.params``.
            data: ``n`` rows, in any form that `emjax.fit` takes.

        Returns:
            ``(n,)``, in nats. The weighted sum is ``log_likelihood``.
        """
        return _pointwise_log_likelihood(*read_arguments(self, params, data))

    # Hooks.

    def summarize(self, data: DataLike) -> Stats:
        return self.reader.summarize(self._checked(data))

    def adapt(self, summary: Stats) -> Self:
        return self.replace(reader=self.reader.adapt(summary))

    def prepare(self, data: DataLike) -> Rows:
        return self.reader.rows(self._checked(data))

    def _checked(self, data: DataLike) -> DataLike:
        """Refuse the fields of ``data`` that only the mixture could use."""
        if isinstance(data, Data):
            refuse_extras(self, latent_covariates=data.latent_covariates, groups=data.groups)
        return data

    def permute(self, params: Params, order: Array) -> Params:
        """Relabel the clusters.

        Args:
            params: the centres, as an array under ``"mean"``.
            order: ``(k,)``, a permutation.

        Returns:
            The parameters with the old cluster ``order[j]`` in place ``j``.
        """
        return {"mean": params["mean"][order]}

    def canonical(self, params: Params, data: Rows) -> Params:
        if data.labels is not None:
            return params
        return self.permute(params, jnp.argsort(params["mean"][:, 0]))

    def flaws(self, params: Params, data: Rows, fixed: Fixed) -> dict[Flaw, Array]:
        is_fixed = parameters.is_fixed(fixed, "mean", params["mean"]).all(axis=1)
        clusters, _ = self.e_step(params, data)
        is_empty = clusters.counts.sum(axis=1) == 0
        return {EMPTY: (is_empty & ~is_fixed).any()}


def _observed(rows: Rows) -> Array:
    """Which cells ``(n, d)`` are not missing and lie in a row of positive weight."""
    return ~jnp.isnan(rows.values) & (rows.weights > 0)[:, None]


def _nearest(centres: Array, rows: Rows) -> Array:
    """The index ``(n,)`` of each row's nearest centre. A labelled row keeps its label."""
    # Expanding the square would be faster, and would lose tight clusters far from the origin.
    squares = (rows.values.T - centres[:, :, None]) ** 2
    if rows.missing is not False:
        squares = jnp.where(jnp.isnan(rows.values.T), 0, squares)
    nearest = squares.sum(axis=1).argmin(axis=0)
    return nearest if rows.labels is None else jnp.where(rows.labels >= 0, rows.labels, nearest)


def _variance(clusters: Clusters) -> Scalar:
    """The inertia per observed cell, kept above zero in case every row is on its centre."""
    smallest = jnp.finfo(clusters.inertia.dtype).tiny / numerics.epsilon()
    return jnp.maximum(numerics.divide(clusters.inertia, clusters.counts.sum()), smallest)


@per_row
@jit
def _predict(model: KMeans, params: Params, rows: Rows) -> Array:
    centres = params["mean"]
    return map_over_chunks(lambda chunk: _nearest(centres, chunk), rows, chunk_rows(centres.size))


@per_row
@jit
def _pointwise_log_likelihood(model: KMeans, params: Params, rows: Rows) -> Array:
    clusters, _ = model.e_step(params, rows)
    variance, observed = _variance(clusters), ~jnp.isnan(rows.values)
    offsets = jnp.where(observed, rows.values - params["mean"][_predict(model, params, rows)], 0)
    # If the variance is at its floor, every cell gets an equal share of what the floor added.
    added = variance - numerics.divide(clusters.inertia, clusters.counts.sum())
    cells = numerics.LOG_2PI + jnp.log(variance) + (offsets**2 + added) / variance
    log_densities = -0.5 * jnp.where(observed, cells, 0).sum(axis=1)
    return log_densities - observed.any(axis=1) * float(np.log(model.n_clusters))


@jit
def _inertia(model: KMeans, params: Params, rows: Rows) -> Scalar:
    return model.e_step(params, rows)[0].inertia
