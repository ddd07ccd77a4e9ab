"""Finite mixtures: the parameters, the E-step, Q and the M-step, and then everything else."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from emjax.core import numerics, parameters
from emjax.core.data.containers import Data, Rows, as_data, read_rows, to_device
from emjax.core.data.groups import Grouping, PackedGroups
from emjax.core.data.packing import PackingModel
from emjax.core.data.padding import per_row
from emjax.core.data.table import Table
from emjax.core.errors import COINCIDING, DataError, Flaw, whole_number
from emjax.core.family import Family, Kernel
from emjax.core.model import read_key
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
from emjax.models.common.data_summary import DataSummary
from emjax.models.common.flaws import unidentified
from emjax.models.common.nesting import Nestable
from emjax.models.common.probabilities import Probabilities
from emjax.models.common.split_merge import best_moves
from emjax.models.common.units import SingleRows, units_of
from emjax.models.hmm import HMM
from emjax.models.starts import matching
from emjax.models.starts.components import draw_clusters
from emjax.models.starts.partition import subsample
from emjax.models.starts.recipes import choose_recipe
from emjax.models.starts.spectral import spectral_start

#: The prepared data of a mixture.
PreparedRows = Rows | PackedGroups


class MixtureStats(NamedTuple):
    """What a mixture's E-step hands to its M-step.

    Attributes:
        counts: ``(k,)``, Nⱼ = Σᵢ rᵢⱼ, the expected number of rows or groups in each component.
            With latent covariates it is ``(n, k)``, the terms of that sum.
        family: the family's statistics of the rows, weighted by the responsibilities rᵢⱼ.
    """

    counts: Array
    family: Stats


class Mixture(Nestable, PackingModel):
    """A mixture of components from one family: p(x) = Σⱼ weightsⱼ p(x | θⱼ).

    Use it to cluster rows or to estimate a density. The parameters are ``weights (k,)`` and the
    family's θ, with one entry for each component along their first axis.

    The E-step gives row i the responsibilities rᵢⱼ ∝ weightsⱼ p(xᵢ | θⱼ). With Nⱼ = Σᵢ rᵢⱼ,

        Q = Σⱼ Nⱼ log weightsⱼ + Σᵢⱼ rᵢⱼ log p(xᵢ | θⱼ),

    so the M-step sets weightsⱼ ∝ Nⱼ and leaves the second sum to the family.

    Two fields of `Data` change how components are chosen. With ``latent_covariates`` wᵢ, row i has
    the weights softmaxⱼ(weights_interceptⱼ + weights_coefⱼ · wᵢ). Then ``weights_intercept (k,)``
    and ``weights_coef (k, p)`` take the place of ``weights``, and are zero for component 0. With
    ``groups``, all the rows of a group come from one component, and the weights are shares of
    groups.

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

    probability_names = ("weights",)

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

    @property
    def _weights(self) -> Probabilities:
        """The weights: one vector, or a regression on the latent covariates."""
        return self._probabilities[0]

    # The E-step, Q and the M-step.

    def e_step(
        self, params: Params, data: DataLike, *, temperature: Temperature = None
    ) -> tuple[MixtureStats, Scalar]:
        data, family_kernel = self.prepare(data), self._family_kernel(params)

        def of_chunk(chunk: PreparedRows) -> tuple[Array, PyTree, Scalar]:
            # What gets a component is a row, or else a whole group of rows.
            units = units_of(chunk)
            rows, kernel = units.rows, units.pooled(family_kernel)
            # log weightsⱼ + log p(xᵢ | θⱼ), with the components on the first axis.
            log_joint = self._log_joint(params, kernel, rows)
            # Normalising over j gives rᵢⱼ, here times the row's weight, and log p(xᵢ).
            responsibilities, log_density = numerics.softmax(log_joint, temperature, rows.weights)
            sums = kernel.sums(rows, responsibilities)
            # Nⱼ = Σᵢ rᵢⱼ, which some families have among their sums already.
            counts = kernel.counts(sums) if kernel.counts else self._counts(responsibilities, units)
            return counts, sums, numerics.weigh(units.weights, log_density).sum()

        # Statistics that add over rows are summed chunk by chunk, which bounds the memory.
        size = self._chunk_size(data, family_kernel.width) if self.additive else len(data.weights)
        counts, sums, log_likelihood = sum_over_chunks(of_chunk, data, size)
        return MixtureStats(counts, family_kernel.statistics(sums)), log_likelihood

    def _log_joint(self, params: Params, kernel: Kernel, rows: Rows) -> Array:
        """log weightsⱼ + log p(xᵢ | θⱼ), ``(k, n)``; -inf where a row has another label."""
        log_weights = self._weights.log_probs(params, rows)
        if kernel.shifted:  # The family can add the log weights without another pass over the rows.
            log_joint = kernel.shifted(log_weights[:, 0])(rows)
        else:
            log_joint = log_weights + kernel.log_densities(rows)
        return restrict_to_labels(log_joint, rows)

    def q(self, params: Params, stats: MixtureStats, data: DataLike) -> Scalar:
        rows = self.rows(data)
        # Σᵢⱼ rᵢⱼ log p(xᵢ | θⱼ)
        components_term = self.family.expected_log_prob(self.of_family(params), stats.family, rows)
        # Σⱼ Nⱼ log weightsⱼ
        return components_term + self._weights.q(params, stats.counts, rows)

    def m_step(
        self, params: Params, stats: MixtureStats, data: DataLike, *, fixed: Fixed | None = None
    ) -> Params:
        fixed, rows = fixed or {}, self.rows(data)
        # weightsⱼ = Nⱼ / Σ N
        weights = self._weights.maximize(params, stats.counts, rows, fixed)
        components = self.family.maximize(
            self.of_family(params), stats.family, rows, self.of_family(fixed)
        )
        return weights | self.from_family(components)

    def _family_kernel(self, params: Params) -> Kernel:
        kernel = self.family.kernel(self.of_family(params))
        # A kernel's two savings assume that all rows have the same weights.
        return kernel if self.latent_design is None else kernel._replace(counts=None, shifted=None)

    def _counts(self, responsibilities: Array, units: SingleRows) -> Array:
        return self._weights.counts(units.once(responsibilities))

    def _chunk_size(self, data: PreparedRows, width: int) -> int:
        """How much of ``data`` to take at once, if a row needs ``width`` numbers a component."""
        return units_of(data).chunk_size(chunk_rows(self.n_components * width))

    # The two halves of the E-step, for methods that work on the posterior between them.

    def log_joints(self, params: Params, data: DataLike) -> Array:
        """Compute log p(row, component) for every pair.

        Args:
            params: the parameters, such as ``result.params``.
            data: ``n`` rows, in any form that `emjax.fit` takes, or the result of `prepare`.

        Returns:
            log weightsⱼ + log p(xᵢ | θⱼ), ``(n, k)``. With groups there is one row for each group,
            in the sorted order of their labels.
        """
        if not isinstance(data, PreparedRows):
            return self._apply(_log_joints, params, data, Grouping.by_group)
        model, units = self._suited_to(params, data), units_of(data)
        kernel = units.pooled(model._family_kernel(params))
        return units.listed(model._log_joint(params, kernel, units.rows)).T

    def statistics(self, params: Params, posterior: Array, data: PreparedRows) -> MixtureStats:
        """Compute the expected statistics under a given posterior.

        Args:
            params: the parameters, as arrays.
            posterior: ``(n, k)``, the probability of each component for each row.
            data: the result of `prepare`.

        Returns:
            The statistics that `e_step` would return if it had found this posterior.
        """
        units = units_of(data)
        responsibilities = units.spread(posterior.T) * units.rows.weights
        family = self.family.collect(self.of_family(params), units.rows, responsibilities)
        return MixtureStats(self._counts(responsibilities, units), family)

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
        units, k, given = units_of(self.prepare(data)), self.n_components, given or {}
        if strategy == "spectral":
            return self._from_probs(spectral_start(self, key, units.rows))
        # Small data needs no subsample. The compiler then drops a fold_in, but not a split.
        index, rows = subsample(jax.random.fold_in(key, 1), units.rows, k)
        points = units.points(self.family, index, rows, restart)
        recipe = choose_recipe(key, strategy, restart)
        clusters = draw_clusters(
            key, self.family, k, rows, points, recipe, self.of_family(given), self._n_active
        )
        weights = clusters.counts / clusters.counts.sum()
        params = self._weights.from_probs(weights) | self.from_family(clusters.params)
        if not given:
            return params
        # The user's values will overwrite part of this start, so order the clusters to suit them.
        scores = clusters.scores
        if "weights" in given:
            scores += matching.weight_scores(given["weights"], clusters.counts)
        return self.permute(params, matching.best_order(scores, clusters.movable))

    def check_strategy(self, strategy: str, data: DataLike) -> None:
        super().check_strategy(strategy, self.rows(data))

    def split_merge(self, params: Params, data: PreparedRows, key: Key, count: int) -> Params:
        """Propose new starts, in each of which two components are merged and a third is split.

        Args:
            params: the parameters of the current fit.
            data: the result of `prepare`.
            key: a JAX key.
            count: how many moves to propose.

        Returns:
            The parameters after each move, stacked, with the largest predicted gain first.
        """
        _, rows = subsample(key, self.rows(data), self.n_components)
        weights = self._weights.average(params, rows)
        components, weights = best_moves(
            self.family, self.of_family(params), weights, rows, key, count
        )
        return jax.vmap(self._weights.from_probs)(weights) | self.from_family(components)

    # Using a fit.

    @entry_point
    def posterior(self, params: Params, data: DataLike) -> Array:
        """Compute the probability that each row came from each component.

        Args:
            params: the parameters, such as ``result.params``.
            data: ``n`` rows, in any form that `emjax.fit` takes.

        Returns:
            ``(n, k)``. A row that no component can produce is all zeros. With groups, each row has
            the probabilities of its group.
        """
        return self._apply(_posterior, params, data, Grouping.by_row)

    @entry_point
    def pointwise_log_likelihood(self, params: Params, data: DataLike) -> Array:
        """Compute the log-likelihood of each row, for anomaly scores or cross-validation.

        Args:
            params: the parameters, such as ``result.params``.
            data: ``n`` rows, in any form that `emjax.fit` takes. Weights are ignored.

        Returns:
            ``(n,)``, in nats; -inf for a row that no component can produce. With groups there is
            one value for each group, in the sorted order of their labels.
        """
        if as_data(data).groups is not None:  # Only within a group do weights change the values.
            data = data.replace(weights=None)
        return self._apply(_log_likelihoods, params, data, Grouping.by_group)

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
        values = self._apply(_impute, params, data, Grouping.by_row)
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
        latent_covariates: DataLike = None,
        groups: DataLike = None,
    ) -> HostArray:
        """Draw random rows from the mixture.

        Args:
            params: the parameters, such as ``result.params``.
            key: a seed or a JAX key.
            n: the number of rows.
            covariates: ``(n, p)``, if the family is a regression.
            lengths: only for a mixture of HMMs: the sequences' lengths, which add up to ``n``.
            latent_covariates: ``(n, p)``, if the weights depend on them.
            groups: ``(n,)``, labels for the rows that are to share a component.

        Returns:
            The values ``(n, d)``.
        """
        inputs = Data(
            None, covariates=covariates, lengths=lengths, latent_covariates=latent_covariates
        )
        model, params, rows = self.read_sample_arguments(params, n, inputs)
        first_rows = None
        if groups is not None:
            grouping = Grouping.read(groups, n)
            grouping.check_constant(rows.latent_covariates)
            first_rows = to_device(grouping.first_rows)
        return self.family.decode(_sample(model, params, read_key(key), rows, first_rows))

    @entry_point
    def _apply(
        self,
        function: Callable[["Mixture", Params, PreparedRows], Array],
        params: Params,
        data: DataLike,
        unpack: Callable[[Grouping, Array], Array],
    ) -> Array:
        """Call a compiled ``function`` on a user's arguments, and undo any packing of groups."""
        result = function(*self.read_arguments(params, data))
        groups = as_data(data).groups
        return result if groups is None else unpack(Grouping.read(groups), result)

    def _averaged(self, params: Params, data: DataLike) -> tuple["Mixture", Params]:
        """Return the plain mixture whose weights are the mean weights of ``data``, for plots."""
        model, params, data = self.read_arguments(params, data)
        weights = model._weights.average(params, units_of(data).firsts)
        plain = self._with_design(None)
        return plain, {"weights": weights} | plain.from_family(model.of_family(params))

    # Reading data.

    def read(self, data: DataLike) -> tuple[Table, Rows]:
        if isinstance(data, PackedGroups):
            data = (data if numerics.is_traced(data) else jax.device_get(data)).rows()
        data = self.match_covariates(as_data(data)).replace(groups=None)
        table = self.align(Table.read(data.values), data.covariates)
        rows = read_rows(data, table.shape[0], self.n_components, takes_latent_covariates=True)
        return table, rows

    def prepare(self, data: DataLike) -> PreparedRows:
        if isinstance(data, PreparedRows):
            return data
        table, rows = self.read(data)
        rows, groups = rows.holding(self.family.encode(table)), as_data(data).groups
        return (
            to_device(rows) if groups is None else Grouping.read(groups, table.shape[0]).pack(rows)
        )

    def rows(self, data: DataLike) -> Rows:
        return units_of(self.prepare(data)).rows

    def summarize(self, data: DataLike) -> tuple[DataSummary, Stats]:
        summary, survey = super().summarize(data)
        if isinstance(data, PackedGroups):
            # The groups were counted when the data was read, so an upper bound will do here.
            return summary.replace(groups=(frozenset(range(data.starts.size)),)), survey
        if (groups := as_data(data).groups) is None:
            return summary, survey
        labels = Grouping.read(groups, summary.n_rows).present(self.read(data)[1].weights)
        return summary.replace(groups=(labels,)), survey

    def check_size(self, data_summary: DataSummary) -> None:
        # Groups can differ even if their rows take only two values, so the rows are not counted.
        if not data_summary.groups:
            super().check_size(data_summary)
        elif (count := data_summary.count_groups()) < self.n_components:
            raise DataError(
                f"data has {count} group{'s' * (count != 1)}, fewer than "
                f"n_components={self.n_components}. Use fewer components."
            )

    # Checking a fit.

    def shares(self, params: Params) -> Array:
        return self._weights.typical(params)

    def flaws(self, params: Params, data: PreparedRows, fixed: Fixed) -> dict[Flaw, Array]:
        units, components = units_of(data), self.of_family(params)
        firsts, count = units.firsts, numerics.effective_count(units.rows.weights)
        shares = self._weights.average(params, firsts)
        of_rows = {"weights": units.row_shares(self.family, components, shares)}
        return merge_flaws(
            self.flaws_among(params | of_rows, count, fixed),
            self.family_runaways(params, units.rows, fixed),
            unidentified(self, params, data, fixed),
            {COINCIDING: units.coinciding(self.family, components, shares)},
            self._weights.flaws(params, firsts, fixed, lambda: firsts.weights),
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
        # Any labels and latent covariates are those of the outer model.
        rows = rows.replace(labels=None, latent_covariates=None)
        return numerics.softmax(self.log_joints(params, rows).T)


def _from_log_joint(
    function: Callable[[Array], Array], model: Mixture, params: Params, data: PreparedRows
) -> Array:
    """Apply a ``function`` from the log joint ``(k, n)`` to values ``(n, ...)``, chunk by chunk."""
    kernel = model._family_kernel(params)

    def of_chunk(chunk: PreparedRows) -> Array:
        units = units_of(chunk)
        return units.unflatten(function(model._log_joint(params, units.pooled(kernel), units.rows)))

    return map_over_chunks(of_chunk, data, model._chunk_size(data, kernel.width))


@per_row
@jit
def _log_joints(model: Mixture, params: Params, data: PreparedRows) -> Array:
    return _from_log_joint(jnp.transpose, model, params, data)


@per_row
@jit
def _log_likelihoods(model: Mixture, params: Params, data: PreparedRows) -> Array:
    return _from_log_joint(lambda logs: numerics.softmax(logs)[1], model, params, data)


@per_row
@jit
def _posterior(model: Mixture, params: Params, data: PreparedRows) -> Array:
    return _from_log_joint(lambda logs: numerics.softmax(logs)[0].T, model, params, data)


@per_row
@jit
def _impute(model: Mixture, params: Params, data: PreparedRows) -> Array:
    def of_chunk(chunk: PreparedRows) -> Array:
        units = units_of(chunk)
        posterior = _posterior(model, params, chunk).reshape(-1, model.n_components)
        return units.unflatten(model.fill_rows(params, units.rows, posterior.T))

    return map_over_chunks(
        of_chunk, data, model._chunk_size(data, model.rows(data).values.shape[1])
    )


@jit
def _sample(
    model: Mixture, params: Params, key: Key, rows: Rows, first_rows: Array | None
) -> Array:
    choice_key, family_key = jax.random.split(key)
    logits = model._weights.log_probs(params, rows).T
    components = jax.random.categorical(choice_key, logits, shape=rows.weights.shape)
    if first_rows is not None:  # A group takes the component that was drawn for its first row.
        components = components[first_rows]
    return model.draw_rows(params, family_key, components, rows.covariates)
