"""Finite mixtures."""

from typing import Any

import jax
import jax.numpy as jnp

from emjax.core import numerics, parameters
from emjax.core.data.containers import Rows, as_data, read_rows, to_device
from emjax.core.data.table import Table
from emjax.core.errors import COINCIDING, Flaw, whole_number
from emjax.core.family import Family, Kernel
from emjax.core.model import read_arguments, read_key
from emjax.core.module import for_device
from emjax.core.numerics.chunks import chunk_rows, map_over_chunks, sum_over_chunks
from emjax.core.types import Array, Fixed, Key, Params, Scalar
from emjax.models.common.components import (
    MixtureStats,
    effective_count,
    either,
    most_probable,
    obeying_labels,
)
from emjax.models.common.identifiability import mixture_flaws
from emjax.models.common.nesting import Nestable
from emjax.models.common.saddles import coinciding_on_rows
from emjax.models.common.split_merge import best_moves
from emjax.models.hmm import HMM
from emjax.models.hmm.clusters import SequenceMixture
from emjax.models.starts import matching
from emjax.models.starts.components import draw_clusters
from emjax.models.starts.partition import subsample
from emjax.models.starts.recipes import choose_recipe
from emjax.models.starts.spectral import spectral_start


class Mixture(Nestable):
    """A mixture of components from one family: p(x) = Σⱼ weightsⱼ p(x | θⱼ).

    The E-step gives row i the responsibilities rᵢⱼ ∝ weightsⱼ p(xᵢ | θⱼ). With Nⱼ = Σᵢ rᵢⱼ,

        Q = Σⱼ Nⱼ log weightsⱼ + Σᵢⱼ rᵢⱼ log p(xᵢ | θⱼ),

    so the M-step sets weightsⱼ ∝ Nⱼ and leaves the second sum to the family. The parameters are
    ``weights (k,)`` and the family's.

    A mixture is itself a family, so ``HMM(Mixture(...), k)`` has a mixture in each state.

    Args:
        family: the components' distribution, such as ``em.Gaussian()``. With an `HMM`, the mixture
            clusters whole sequences.
        n_components: how many there are.
        prior: an ``em.priors.Dirichlet`` on the weights, or None.
    """

    own = ("weights",)

    def __new__(cls, family: Any = None, *args: Any, **kwargs: Any) -> Any:
        if isinstance(family, HMM):
            return SequenceMixture(family, *args, **kwargs)
        return super().__new__(cls)

    def __init__(self, family: Family, n_components: int, prior: Any = None) -> None:
        super().__init__(family, whole_number("n_components", n_components), prior)

    # The steps. Q and the M-step are those of any `ComponentModel`.

    def init(
        self,
        key: Key,
        data: Any,
        *,
        strategy: str | None = None,
        given: Fixed | None = None,
        restart: Array | None = None,
    ) -> Params:
        rows, k, given = self.prepare(data), self.n_components, given or {}
        if strategy == "spectral":
            return spectral_start(self, key, rows)
        # Unlike a split, a key that is folded in and never used compiles nothing.
        rows = subsample(jax.random.fold_in(key, 1), rows, k)[1]
        points, recipe = self.family.embed(rows), choose_recipe(key, strategy, restart)
        clusters = draw_clusters(key, self.family, k, rows, points, recipe, self.of_family(given))
        weights = clusters.counts / clusters.counts.sum()
        params = {"weights": weights, **self.from_family(clusters.params)}
        if not given:
            return params
        scores = clusters.scores
        if "weights" in given:
            scores += matching.weight_scores(given["weights"], clusters.counts)
        return self.permute(params, matching.best_order(scores, clusters.movable))

    def e_step(
        self, params: Params, data: Any, *, temperature: Any = None
    ) -> tuple[MixtureStats, Scalar]:
        rows = self.prepare(data)
        kernel = self.family.kernel(self.of_family(params))

        def over(rows: Rows) -> tuple[Array, Any, Scalar]:
            log_joint = _log_joint(params, kernel, rows)
            responsibilities, log_total = numerics.softmax(log_joint, temperature, rows.weights)
            sums = kernel.sums(rows, responsibilities)
            counts = kernel.counts(sums) if kernel.counts else responsibilities.sum(axis=1)
            return counts, sums, numerics.weigh(rows.weights, log_total).sum()

        size = chunk_rows(self.n_components * kernel.width) if self.additive else len(rows.weights)
        counts, sums, log_likelihood = sum_over_chunks(over, rows, size)
        return MixtureStats(counts, kernel.statistics(sums)), log_likelihood

    # The latent variable, row by row.

    def log_joints(self, params: Params, data: Any) -> Array:
        """log p(row, component), ``(n, k)``."""
        return _log_joint(params, self.family.kernel(self.of_family(params)), data).T

    def statistics(self, params: Params, posterior: Array, data: Any) -> MixtureStats:
        """What `e_step` would return if it had found ``posterior (n, k)``."""
        responsibilities = posterior.T * data.weights
        family = self.family.collect(self.of_family(params), data, responsibilities)
        return MixtureStats(responsibilities.sum(axis=1), family)

    # Using a fit.

    def posterior(self, params: Params, data: Any) -> Array:
        """The probability that each row came from each component, ``(n, k)``."""
        return _posterior(*read_arguments(self, params, data))

    def predict(self, params: Params, data: Any) -> Array:
        """Each row's most probable component, ``(n,)``; -1 where none can produce the row."""
        return most_probable(self.posterior(params, data))

    def impute(self, params: Params, data: Any) -> Any:
        """The data ``(n, d)`` with each missing cell filled in, given the rest of its row."""
        return self.as_given(self.family.decode(_impute(*read_arguments(self, params, data))), data)

    def sample(
        self, params: Params, key: Any, n: int, *, covariates: Any = None, lengths: Any = None
    ) -> Any:
        """``n`` random rows, ``(n, d)``. A regression needs ``covariates (n, p)``."""
        params, rows = self.read_sample_arguments(params, n, covariates, lengths)
        return self.family.decode(_sample(for_device(self), params, read_key(key), rows))

    # Hooks.

    def read(self, data: Any) -> tuple[Table, Rows]:
        data = self.match_covariates(as_data(data))
        table = self.align(Table.read(data.values), data.covariates)
        return table, read_rows(data, table.shape[0], self.n_components)

    def prepare(self, data: Any) -> Rows:
        if isinstance(data, Rows):
            return data
        table, rows = self.read(data)
        return to_device(rows.holding(self.family.encode(table)))

    def split_merge(self, params: Params, data: Rows, key: Key, count: int) -> Params:
        """The parameters after each of the ``count`` most promising split-and-merge moves."""
        rows, theirs = subsample(key, data, self.n_components)[1], self.of_family(params)
        family, weights = best_moves(self.family, theirs, params["weights"], rows, key, count)
        return {"weights": weights, **self.from_family(family)}

    def shares(self, params: Params) -> Array:
        return params["weights"]

    def flaws(self, params: Params, data: Rows, fixed: Fixed) -> dict[Flaw, Array]:
        flaws = self.flaws_among(params, effective_count(data.weights), fixed)
        runaways = self.family_runaways(params, data, fixed)
        pairs = coinciding_on_rows(self.family, self.of_family(params), data, params["weights"])
        return either(
            flaws, runaways, mixture_flaws(self, params, data, fixed), {COINCIDING: pairs}
        )

    def flaws_among(self, params: Params, count: Scalar, fixed: Fixed) -> dict[Flaw, Array]:
        """The flaws of a mixture that holds ``count`` rows."""
        held = parameters.is_fixed(fixed, "weights", params["weights"])
        # A weight that was fixed, even at zero, says nothing about how the fit went.
        return self.component_flaws(params, count * jnp.where(held, 1, params["weights"]), fixed)

    # As a family: the labels of the rows are then those of the model that holds it.

    def log_prob(self, params: Params, x: Array, covariates: Array | None = None) -> Scalar:
        extra = self.family.with_covariates(covariates)
        logs = self.family.each(
            lambda one: self.family.log_prob(one, x, **extra), self.of_family(params)
        )
        return numerics.softmax(numerics.safe_log(params["weights"]) + logs)[1]

    def draw(self, params: Params, key: Key, covariates: Array | None = None) -> Array:
        choice_key, key = jax.random.split(key)
        component = jax.random.categorical(choice_key, numerics.safe_log(params["weights"]))
        one = self.family.pick(self.of_family(params), component)
        return self.family.draw(one, key, **self.family.with_covariates(covariates))

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        def one(key: Key, weights: Array) -> Params:
            return self.init(key, rows.replace(weights=weights, labels=None))

        return jax.vmap(one)(jax.random.split(key, len(responsibilities)), responsibilities)

    def kernel(self, params: Params) -> Kernel:
        def inner(params: Params) -> Kernel:
            return self.family.kernel(self.of_family(params))

        def sums(params: Params, rows: Rows, weights: Array) -> MixtureStats:
            responsibilities = self._within(params, rows)[0] * weights
            return MixtureStats(responsibilities.sum(1), inner(params).sums(rows, responsibilities))

        def statistics(params: Params, sums: MixtureStats) -> MixtureStats:
            return sums._replace(family=inner(params).statistics(sums.family))

        return Kernel(
            lambda rows: jax.vmap(self._within, (0, None))(params, rows)[1],
            lambda rows, weights: jax.vmap(sums, (0, None, 0))(params, rows, weights),
            lambda total: jax.vmap(statistics)(params, total),
            self.n_components * inner(self.pick(params, jnp.int32(0))).width,
        )

    def fill(self, params: Params, rows: Rows, posterior: Array) -> Array:
        within = jax.vmap(self._within, (0, None))(params, rows)[0]
        return self.fill_within(params, rows, posterior, within)

    def collapses(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        return self.any_flaws(self.flaws_among, params, counts, fixed)

    def _within(self, params: Params, rows: Rows) -> tuple[Array, Array]:
        """One mixture's posterior ``(k, n)`` and log densities ``(n,)``."""
        return numerics.softmax(self.log_joints(params, rows.replace(labels=None)).T)


def _log_joint(params: Params, kernel: Kernel, rows: Rows) -> Array:
    """log p(row, component), ``(k, n)``."""
    log_weights = numerics.safe_log(params["weights"])
    if kernel.shifted:
        return obeying_labels(kernel.shifted(log_weights)(rows), rows)
    return obeying_labels(log_weights[:, None] + kernel.log_densities(rows), rows)


@jax.jit
def _posterior(model: Mixture, params: Params, rows: Rows) -> Array:
    kernel = model.family.kernel(model.of_family(params))

    def over(rows: Rows) -> Array:
        return numerics.softmax(_log_joint(params, kernel, rows))[0].T

    return map_over_chunks(over, rows, chunk_rows(model.n_components * kernel.width))


@jax.jit
def _impute(model: Mixture, params: Params, rows: Rows) -> Array:
    def over(rows: Rows) -> Array:
        return model.fill_rows(params, rows, _posterior(model, params, rows).T)

    return map_over_chunks(over, rows, chunk_rows(model.n_components * rows.values.shape[1]))


@jax.jit
def _sample(model: Mixture, params: Params, key: Key, rows: Rows) -> Array:
    choice_key, family_key = jax.random.split(key)
    logits = numerics.safe_log(params["weights"])
    components = jax.random.categorical(choice_key, logits, shape=rows.weights.shape)
    return model.draw_rows(params, family_key, components, rows.covariates)
