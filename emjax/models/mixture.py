"""Finite mixtures: the parameters, the E-step, Q and the M-step, and then everything else."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from emjax.core import numerics, parameters
from emjax.core.data.containers import Rows, as_data, read_rows, to_device
from emjax.core.data.padding import per_row
from emjax.core.data.table import Table
from emjax.core.errors import COINCIDING, Flaw, whole_number
from emjax.core.family import Family, Kernel
from emjax.core.model import read_arguments, read_key
from emjax.core.module import for_device
from emjax.core.numerics.chunks import chunk_rows, map_over_chunks, sum_over_chunks
from emjax.core.runtime.compilation import jit
from emjax.core.runtime.settings import entry_point
from emjax.core.types import (
    Array,
    DataLike,
    Fixed,
    HostArray,
    Key,
    KeyLike,
    Params,
    PyTree,
    Scalar,
    Stats,
)
from emjax.models.common import probabilities
from emjax.models.common.components import (
    Temperature,
    merge_flaws,
    most_probable,
    restrict_to_labels,
)
from emjax.models.common.flaws import coinciding_on_rows, unidentified
from emjax.models.common.nesting import Nestable
from emjax.models.common.split_merge import best_moves
from emjax.models.hmm import HMM
from emjax.models.starts import matching
from emjax.models.starts.components import draw_clusters
from emjax.models.starts.partition import subsample
from emjax.models.starts.recipes import choose_recipe
from emjax.models.starts.spectral import spectral_start


class MixtureStats(NamedTuple):
    """What a mixture's E-step hands to its M-step.

    Attributes:
        counts: ``(k,)``, Nⱼ = Σᵢ rᵢⱼ, the expected number of rows in each component.
        family: the family's statistics of the rows, weighted by the responsibilities rᵢⱼ.
    """

    counts: Array
    family: Stats


class Mixture(Nestable):
    """A mixture of components from one family: p(x) = Σⱼ weightsⱼ p(x | θⱼ).

    Use it to cluster rows or to estimate a density. The parameters are ``weights (k,)`` and the
    family's θ, with one entry for each component along their first axis.

    The E-step gives row i the responsibilities rᵢⱼ ∝ weightsⱼ p(xᵢ | θⱼ). With Nⱼ = Σᵢ rᵢⱼ,

        Q = Σⱼ Nⱼ log weightsⱼ + Σᵢⱼ rᵢⱼ log p(xᵢ | θⱼ),

    so the M-step sets weightsⱼ ∝ Nⱼ and leaves the second sum to the family.

    A mixture is itself a family, so ``HMM(Mixture(...), k)`` has a mixture in each state.

    Args:
        family: the components' distribution, such as ``em.Gaussian()``. With an `HMM`, the mixture
            clusters whole sequences.
        n_components: k, the number of components.
        prior: an ``em.priors.Dirichlet`` on the weights, or None.

    Example:
        >>> import emjax as em
        >>> x = em.datasets.load("faithful")
        >>> result = em.fit(em.Mixture(em.Gaussian(), 2), x)
        >>> [round(weight, 2) for weight in result.params["weights"].tolist()]
        [0.36, 0.64]
        >>> print(result.model.predict(result.params, x)[:4])
        [1 0 1 0]

    References:
        Dempster, Laird and Rubin (1977). Maximum likelihood from incomplete data via the EM
        algorithm. Journal of the Royal Statistical Society, Series B.

        McLachlan and Peel (2000). Finite Mixture Models. Wiley.
    """

    own = ("weights",)

    def __new__(cls, family: Family | None = None, *args: Any, **kwargs: Any) -> "Mixture":
        # Imported here because that module subclasses Mixture.
        from emjax.models.hmm.mixture import SequenceMixture

        if not isinstance(family, HMM) or issubclass(cls, SequenceMixture):
            return super().__new__(cls)
        if cls is Mixture:
            return super().__new__(SequenceMixture)  # Python calls `__init__` on it next.
        # Python would not initialise this result, which is no instance of the user's subclass.
        return SequenceMixture(family, *args, **kwargs)

    def __init__(
        self, family: Family, n_components: int, prior: probabilities.Prior | None = None
    ) -> None:
        super().__init__(family, whole_number("n_components", n_components), prior)

    # The E-step, Q and the M-step.

    def e_step(
        self, params: Params, data: DataLike, *, temperature: Temperature = None
    ) -> tuple[MixtureStats, Scalar]:
        rows = self.prepare(data)
        kernel = self.family.kernel(self.of_family(params))

        def of_chunk(rows: Rows) -> tuple[Array, PyTree, Scalar]:
            # log weightsⱼ + log p(xᵢ | θⱼ), with the components on the first axis.
            log_joint = self._log_joint(params, kernel, rows)
            # Normalising over j gives rᵢⱼ, here times the row's weight, and log p(xᵢ).
            responsibilities, log_density = numerics.softmax(log_joint, temperature, rows.weights)
            sums = kernel.sums(rows, responsibilities)
            # Nⱼ = Σᵢ rᵢⱼ, which some families have among their sums already.
            counts = kernel.counts(sums) if kernel.counts else responsibilities.sum(axis=1)
            return counts, sums, numerics.weigh(rows.weights, log_density).sum()

        # Statistics that add over rows are summed chunk by chunk, which bounds the memory.
        size = chunk_rows(self.n_components * kernel.width) if self.additive else len(rows.weights)
        counts, sums, log_likelihood = sum_over_chunks(of_chunk, rows, size)
        return MixtureStats(counts, kernel.statistics(sums)), log_likelihood

    @staticmethod
    def _log_joint(params: Params, kernel: Kernel, rows: Rows) -> Array:
        """log weightsⱼ + log p(xᵢ | θⱼ), ``(k, n)``; -inf where a row has another label."""
        log_weights = numerics.safe_log(params["weights"])
        if kernel.shifted:  # The family can add the log weights without another pass over the rows.
            log_joint = kernel.shifted(log_weights)(rows)
        else:
            log_joint = log_weights[:, None] + kernel.log_densities(rows)
        return restrict_to_labels(log_joint, rows)

    def q(self, params: Params, stats: MixtureStats, data: DataLike) -> Scalar:
        # Σᵢⱼ rᵢⱼ log p(xᵢ | θⱼ)
        components_term = self.family.expected_log_prob(
            self.of_family(params), stats.family, self.rows(data)
        )
        # Σⱼ Nⱼ log weightsⱼ, where 0 log 0 = 0.
        weights_term = numerics.weigh(stats.counts, numerics.safe_log(params["weights"])).sum()
        return components_term + weights_term

    def m_step(
        self, params: Params, stats: MixtureStats, data: DataLike, *, fixed: Fixed | None = None
    ) -> Params:
        fixed = fixed or {}
        # Without a prior or fixed weights, these counts are just Nⱼ.
        counts = probabilities.free_counts(
            stats.counts, params["weights"], self.prior, fixed.get("weights")
        )
        # weightsⱼ = Nⱼ / Σ N. If there are no counts at all, the weights stay as they are.
        weights = numerics.divide(counts, counts.sum(), params["weights"])
        own = parameters.impose({"weights": weights}, fixed, self.constraints)

        components = self.family.maximize(
            self.of_family(params), stats.family, self.rows(data), self.of_family(fixed)
        )
        return own | self.from_family(components)

    # The two halves of the E-step, for methods that work on the posterior between them.

    def log_joints(self, params: Params, data: Rows) -> Array:
        """Compute log p(row, component) for every pair.

        Args:
            params: the parameters, as arrays.
            data: the result of `prepare`.

        Returns:
            log weightsⱼ + log p(xᵢ | θⱼ), ``(n, k)``.
        """
        return self._log_joint(params, self.family.kernel(self.of_family(params)), data).T

    def statistics(self, params: Params, posterior: Array, data: Rows) -> MixtureStats:
        """Compute the expected statistics under a given posterior.

        Args:
            params: the parameters, as arrays.
            posterior: ``(n, k)``, the probability of each component for each row.
            data: the result of `prepare`.

        Returns:
            The statistics that `e_step` would return if it had found this posterior.
        """
        responsibilities = posterior.T * data.weights
        family = self.family.collect(self.of_family(params), data, responsibilities)
        return MixtureStats(responsibilities.sum(axis=1), family)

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
        rows, k, given = self.prepare(data), self.n_components, given or {}
        if strategy == "spectral":
            return spectral_start(self, key, rows)
        # Small data needs no subsample. The compiler then drops a fold_in, but not a split.
        _, rows = subsample(jax.random.fold_in(key, 1), rows, k)
        points = self.family.embed(rows)
        recipe = choose_recipe(key, strategy, restart)
        clusters = draw_clusters(
            key, self.family, k, rows, points, recipe, self.of_family(given), self._n_active
        )
        weights = clusters.counts / clusters.counts.sum()
        params = {"weights": weights, **self.from_family(clusters.params)}
        if not given:
            return params
        # The user's values will overwrite part of this start, so order the clusters to suit them.
        scores = clusters.scores
        if "weights" in given:
            scores += matching.weight_scores(given["weights"], clusters.counts)
        return self.permute(params, matching.best_order(scores, clusters.movable))

    def split_merge(self, params: Params, data: Rows, key: Key, count: int) -> Params:
        """Propose new starts, in each of which two components are merged and a third is split.

        Args:
            params: the parameters of the current fit.
            data: the result of `prepare`.
            key: a JAX key.
            count: how many moves to propose.

        Returns:
            The parameters after each move, stacked, with the largest predicted gain first.
        """
        _, rows = subsample(key, data, self.n_components)
        components, weights = best_moves(
            self.family, self.of_family(params), params["weights"], rows, key, count
        )
        return {"weights": weights, **self.from_family(components)}

    # Using a fit.

    @entry_point
    def posterior(self, params: Params, data: DataLike) -> Array:
        """Compute the probability that each row came from each component.

        Args:
            params: the parameters, such as ``result.params``.
            data: ``n`` rows, in any form that `emjax.fit` takes.

        Returns:
            ``(n, k)``. A row that no component can produce is all zeros.
        """
        return _posterior(*read_arguments(self, params, data))

    @entry_point
    def predict(self, params: Params, data: DataLike) -> Array:
        """Assign each row to its most probable component.

        Args:
            params: the parameters, such as ``result.params``.
            data: ``n`` rows, in any form that `emjax.fit` takes.

        Returns:
            The labels ``(n,)``, with -1 where no component can produce the row.
        """
        return most_probable(self.posterior(params, data))

    @entry_point
    def impute(self, params: Params, data: DataLike) -> HostArray:
        """Fill in each missing cell, given the rest of its row.

        Args:
            params: the parameters, such as ``result.params``.
            data: ``n`` rows, with NaN where a cell is missing.

        Returns:
            The completed values ``(n, d)``, with the columns in the order of ``data``.
        """
        values = _impute(*read_arguments(self, params, data))
        return self.as_given(self.family.decode(values), data)

    @entry_point
    def sample(
        self,
        params: Params,
        key: KeyLike,
        n: int,
        *,
        covariates: DataLike = None,
        lengths: DataLike = None,
    ) -> HostArray:
        """Draw random rows from the mixture.

        Args:
            params: the parameters, such as ``result.params``.
            key: a seed or a JAX key.
            n: the number of rows.
            covariates: ``(n, p)``, if the family is a regression.
            lengths: only for a mixture of HMMs: the sequences' lengths, which add up to ``n``.

        Returns:
            The values ``(n, d)``.
        """
        params, rows = self.read_sample_arguments(params, n, covariates, lengths)
        return self.family.decode(_sample(for_device(self), params, read_key(key), rows))

    # Reading data.

    def read(self, data: DataLike) -> tuple[Table, Rows]:
        data = self.match_covariates(as_data(data))
        table = self.align(Table.read(data.values), data.covariates)
        return table, read_rows(data, table.shape[0], self.n_components)

    def prepare(self, data: DataLike) -> Rows:
        if isinstance(data, Rows):
            return data
        table, rows = self.read(data)
        return to_device(rows.holding(self.family.encode(table)))

    # Checking a fit.

    def shares(self, params: Params) -> Array:
        return params["weights"]

    def flaws(self, params: Params, data: Rows, fixed: Fixed) -> dict[Flaw, Array]:
        pairs = coinciding_on_rows(self.family, self.of_family(params), data, params["weights"])
        return merge_flaws(
            self.flaws_among(params, numerics.effective_count(data.weights), fixed),
            self.family_runaways(params, data, fixed),
            unidentified(self, params, data, fixed),
            {COINCIDING: pairs},
        )

    def flaws_among(self, params: Params, count: Scalar, fixed: Fixed) -> dict[Flaw, Array]:
        """Find empty and collapsed components in a mixture that was fitted to ``count`` rows."""
        is_fixed = parameters.is_fixed(fixed, "weights", params["weights"])
        # A weight that the user fixed, even at zero, is no sign of an empty component.
        shares = jnp.where(is_fixed, 1, params["weights"])
        return self.component_flaws(params, count * shares, fixed)

    # The hooks of `Family`, for a mixture inside another model. From `start` on, ``params`` holds
    # one mixture for each component of the outer model, and any labels name those outer components.

    def log_prob(self, params: Params, x: Array, covariates: Array | None = None) -> Scalar:
        extra = self.family.with_covariates(covariates)
        log_densities = self.family.each(
            lambda component: self.family.log_prob(component, x, **extra), self.of_family(params)
        )
        return numerics.softmax(numerics.safe_log(params["weights"]) + log_densities)[1]

    def draw(self, params: Params, key: Key, covariates: Array | None = None) -> Array:
        choice_key, key = jax.random.split(key)
        index = jax.random.categorical(choice_key, numerics.safe_log(params["weights"]))
        component = self.family.pick(self.of_family(params), index)
        return self.family.draw(component, key, **self.family.with_covariates(covariates))

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        def start_one(key: Key, weights: Array) -> Params:
            return self.init(key, rows.replace(weights=weights, labels=None))

        return jax.vmap(start_one)(jax.random.split(key, len(responsibilities)), responsibilities)

    def kernel(self, params: Params) -> Kernel:
        def inner(params: Params) -> Kernel:
            return self.family.kernel(self.of_family(params))

        def sums(params: Params, rows: Rows, outer_responsibilities: Array) -> MixtureStats:
            responsibilities = self._inner_posterior(params, rows)[0] * outer_responsibilities
            return MixtureStats(responsibilities.sum(1), inner(params).sums(rows, responsibilities))

        def statistics(params: Params, sums: MixtureStats) -> MixtureStats:
            return sums._replace(family=inner(params).statistics(sums.family))

        return Kernel(
            log_densities=lambda rows: jax.vmap(self._inner_posterior, (0, None))(params, rows)[1],
            sums=lambda rows, outer: jax.vmap(sums, (0, None, 0))(params, rows, outer),
            statistics=lambda total: jax.vmap(statistics)(params, total),
            width=self.n_components * inner(self.pick(params, jnp.int32(0))).width,
        )

    def fill(self, params: Params, rows: Rows, posterior: Array) -> Array:
        inner, _ = jax.vmap(self._inner_posterior, (0, None))(params, rows)
        return self.fill_within(params, rows, posterior, inner)

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        return self.any_flaws(self.flaws_among, params, counts, fixed)

    def _inner_posterior(self, params: Params, rows: Rows) -> tuple[Array, Array]:
        """One inner mixture's posterior ``(k, n)``, and its log density at each row ``(n,)``."""
        return numerics.softmax(self.log_joints(params, rows.replace(labels=None)).T)


@per_row
@jit
def _posterior(model: Mixture, params: Params, rows: Rows) -> Array:
    kernel = model.family.kernel(model.of_family(params))

    def of_chunk(rows: Rows) -> Array:
        return numerics.softmax(model._log_joint(params, kernel, rows))[0].T

    return map_over_chunks(of_chunk, rows, chunk_rows(model.n_components * kernel.width))


@per_row
@jit
def _impute(model: Mixture, params: Params, rows: Rows) -> Array:
    def of_chunk(rows: Rows) -> Array:
        return model.fill_rows(params, rows, _posterior(model, params, rows).T)

    return map_over_chunks(of_chunk, rows, chunk_rows(model.n_components * rows.values.shape[1]))


@jit
def _sample(model: Mixture, params: Params, key: Key, rows: Rows) -> Array:
    choice_key, family_key = jax.random.split(key)
    logits = numerics.safe_log(params["weights"])
    components = jax.random.categorical(choice_key, logits, shape=rows.weights.shape)
    return model.draw_rows(params, family_key, components, rows.covariates)
