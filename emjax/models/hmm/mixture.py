"""Mixtures of hidden Markov models, which cluster whole sequences."""

from typing import Self

import jax
import jax.numpy as jnp

from emjax.core import numerics, parameters
from emjax.core.data.containers import Data, Rows, as_data, read_rows
from emjax.core.data.packing import PackedSequences
from emjax.core.data.sequences import Sequences, check_one_each, read_sequences
from emjax.core.errors import COINCIDING, DataError, Flaw
from emjax.core.runtime.compilation import jit
from emjax.core.runtime.settings import entry_point
from emjax.core.types import Array, DataLike, Fixed, Key, Params, Scalar, Stats
from emjax.families.regression.base import Design
from emjax.models.common.components import Temperature, merge_flaws, restrict_to_labels
from emjax.models.common.data_summary import DataSummary
from emjax.models.common.flaws import coinciding
from emjax.models.common.sequence_components import SequenceComponents
from emjax.models.hmm.chains import log_divide
from emjax.models.hmm.model import HMM, HMMStats, smoothed
from emjax.models.mixture import Mixture, MixtureStats
from emjax.models.starts import matching
from emjax.models.starts.partition import partition, subsample
from emjax.models.starts.recipes import choose_recipe


# The bases disagree on the type of prepared data: `Mixture` has rows, and this class has sequences.
class SequenceMixture(SequenceComponents, Mixture):  # type: ignore[misc]
    """The class of ``Mixture(HMM(...), k)``: p(sequence) = Σⱼ weightsⱼ p(sequence | HMMⱼ).

    The parameters are ``weights (k,)`` and the HMM's, with an axis ``k`` in front. The E-step runs
    each HMM forwards to find each sequence's responsibilities, and then takes each HMM's own E-step
    on the sequences weighted by them. Q and the M-step are `Mixture`'s.

    A sequence takes the place of a row, so labels and predictions are one for each sequence. Inside
    this class, a sequence's value is repeated at each of its steps, in arrays ``(..., b t)``.
    """

    family: HMM
    can_nest = False

    # These methods of `Mixture` need independent rows. None opts out of the protocols that ask for
    # them, so that `SplitMerge` and `SparseEM` refuse this model.
    log_joints = None  # type: ignore[assignment]
    statistics = None  # type: ignore[assignment]
    split_merge = None  # type: ignore[assignment]

    # The E-step.

    def e_step(
        self, params: Params, data: DataLike, *, temperature: Temperature = None
    ) -> tuple[MixtureStats, Scalar]:
        packed = self.prepare(data)
        posterior, log_likelihood = self.assign(params, packed, temperature)
        responsibilities = posterior * packed.step_weights.ravel()

        def of_hmm(params: Params, weights: Array) -> tuple[HMMStats, Scalar]:
            return self.family.e_step(params, _weighted(packed, weights), temperature=temperature)

        hmm_stats, hmm_log_likelihoods = jax.vmap(of_hmm)(self.of_family(params), responsibilities)
        counts = (responsibilities * packed.starts.ravel()).sum(axis=1)
        # Only the HMMs' backward passes can detect underflow on the fast path. Pass on their NaN.
        failed = jnp.isnan(hmm_log_likelihoods).any()
        return MixtureStats(counts, hmm_stats), jnp.where(failed, jnp.nan, log_likelihood)

    def assign(
        self, params: Params, packed: PackedSequences, temperature: Temperature = None
    ) -> tuple[Array, Scalar]:
        """Find the posterior ``(k, b t)`` of each step's sequence, and the total log-likelihood."""
        posterior, terms = self._posterior_and_terms(params, packed, temperature)
        return posterior, numerics.weigh(packed.step_weights.ravel(), terms).sum()

    def score_steps(self, params: Params, packed: PackedSequences) -> Array:
        return self._posterior_and_terms(params, packed)[1]

    def _posterior_and_terms(
        self, params: Params, packed: PackedSequences, temperature: Temperature = None
    ) -> tuple[Array, Array]:
        rows = packed.rows()
        steps = self._step_log_likelihoods(params, packed, temperature)
        # Subtract each step's largest log-likelihood before summing over a sequence. The sums would
        # otherwise be so large that their differences, which decide the posterior, lose digits.
        common = jax.lax.stop_gradient(steps.max(axis=0))
        totals = packed.totals(log_divide(steps, common))
        log_joint = restrict_to_labels(numerics.safe_log(params["weights"])[:, None] + totals, rows)
        posterior, log_total = numerics.softmax(log_joint, temperature)
        return posterior, common + jnp.where(packed.starts.ravel(), log_total, 0)

    def _step_log_likelihoods(
        self, params: Params, packed: PackedSequences, temperature: Temperature = None
    ) -> Array:
        """Each step's log-likelihood given the earlier ones, under each HMM, ``(k, b t)``."""
        unlabelled = _weighted(packed, packed.rows().weights)

        def of_hmm(params: Params) -> Array:
            return self.family.score_steps(params, unlabelled, temperature)

        return jax.vmap(of_hmm)(self.of_family(params))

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
        packed, k = self.prepare(data), self.n_components
        sample_key, partition_key, hmm_key = jax.random.split(key, 3)
        rows = packed.rows()
        # Cluster the sequences by their features. Each is represented by its first step.
        firsts = rows.replace(weights=rows.weights * packed.starts.ravel())
        index, sample = subsample(sample_key, firsts, k)
        recipe = choose_recipe(key, strategy, restart)
        shares = partition(partition_key, self._features(packed)[index], sample, k, recipe)
        if given and "weights" in given and rows.labels is None:
            scores = matching.weight_scores(given["weights"], shares.sum(axis=1))
            shares = shares[matching.best_order(scores, jnp.ones(k, bool))]
        at_first_steps = jnp.zeros((k, packed.starts.size)).at[:, index].add(shares)
        weights = packed.totals(at_first_steps)

        def start_hmm(key: Key, weights: Array, given: Fixed) -> Params:
            return self.family.init(key, _weighted(packed, weights), strategy=strategy, given=given)

        keys = jax.random.split(hmm_key, k)
        family = jax.vmap(start_hmm)(keys, weights, self.of_family(given or {}))
        return {"weights": shares.sum(axis=1) / shares.sum(), **self.from_family(family)}

    def _features(self, packed: PackedSequences) -> Array:
        """The mean, standard deviation and lag-1 autocorrelation of each step's sequence."""
        points = self.family.embed(packed.rows()).T
        seen = ~jnp.isnan(points)

        def average(values: Array) -> Array:
            total = packed.totals(jnp.where(seen, values, 0))
            return numerics.divide(total, packed.totals(1.0 * seen))

        level = average(points)
        offsets = jnp.where(seen, points - level, 0)
        earlier = jnp.where(packed.starts.ravel(), 0, jnp.roll(offsets, 1, axis=1))
        variance = average(offsets**2)
        persistence = numerics.divide(average(offsets * earlier), variance)
        return jnp.concatenate([level, jnp.sqrt(variance), persistence]).T

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        raise TypeError("A mixture of HMMs describes whole sequences, so it cannot be a component.")

    # Using a fit.

    @entry_point
    def posterior(self, params: Params, data: DataLike) -> Array:
        """Compute the probability that each sequence came from each component.

        Args:
            params: the parameters, such as ``result.params``.
            data: ``b`` sequences, in any form that `emjax.fit` takes.

        Returns:
            ``(b, k)``. A sequence that no component can produce is all zeros.
        """
        sequences, arguments = self.read_steps(params, data)
        return sequences.at_ends(sequences.unpack(_posterior(*arguments)))

    def fill_steps(self, params: Params, packed: PackedSequences) -> Array:
        rows, hmm = packed.rows(), self.family
        hmms = self.of_family(params)
        smooth = jax.vmap(smoothed, (None, 0, None))
        states = smooth(hmm, hmms, _weighted(packed, rows.weights))
        inner = states.reshape(self.n_components, -1, hmm.n_states).swapaxes(1, 2)
        guesses = hmm.fill_within(hmms, rows, self.assign(params, packed)[0], inner)
        return jnp.where(jnp.isnan(rows.values), guesses, rows.values)

    def draw_steps(self, params: Params, key: Key, rows: Rows, first: Array) -> Array:
        choice_key, family_key = jax.random.split(key)
        logits = numerics.safe_log(params["weights"])
        components = jax.random.categorical(choice_key, logits, shape=first.shape)
        # Draw every sequence from every HMM, and keep the draw of the sequence's own component.
        draw = jax.vmap(self.family.draw_steps, (0, None, None, None))
        values = draw(self.of_family(params), family_key, rows, first)
        return values[components[first.cumsum() - 1], jnp.arange(len(first))]

    # Reading data.

    def read_sequences(self, data: DataLike) -> Sequences:
        """Validate ``data``, and repeat each sequence's label at all of its steps."""
        if isinstance(data, PackedSequences):
            return read_sequences(data)
        data = as_data(data)
        sequences = read_sequences(data.replace(labels=None), takes_latent_covariates=True)
        rows, b = sequences.rows, len(sequences.lengths)
        if data.labels is not None:
            check_one_each("labels", data.labels, b)
            labels = read_rows(Data(None, labels=data.labels), b, self.n_components).labels
            rows = rows.replace(labels=sequences.for_steps(labels))
        return sequences._replace(rows=rows)

    def _with_design(self, design: Design | None) -> Self:
        if design is not None:
            raise DataError(
                "A mixture of HMMs takes no latent_covariates. They are for a Mixture of rows or "
                "for a single HMM."
            )
        return self

    def summarize(self, data: DataLike) -> Stats:
        if isinstance(data, PackedSequences):
            # The sequences were counted when the data was read, so an upper bound will do here.
            count = data.starts.size
        else:
            count = len(self.read_sequences(data).lengths)
        return super().summarize(data), count

    def adapt(self, summary: Stats) -> Self:
        of_steps, count = summary
        if not numerics.is_traced(count) and count < self.n_components:
            raise DataError(
                f"data has {count} sequence{'s' * int(count != 1)}, fewer than "
                f"n_components={self.n_components}. Pass a list of sequences, an array "
                "(b, t, d), or em.Data(values, lengths=...)."
            )
        return super().adapt(of_steps)

    def check_size(self, data_summary: DataSummary) -> None:
        self.family.check_size(data_summary)

    # Checking a fit.

    def canonical(self, params: Params, data: PackedSequences) -> Params:
        return params if data.steps.labels is not None else self.in_order(params)

    def flaws(self, params: Params, data: DataLike, fixed: Fixed) -> dict[Flaw, Array]:
        # A weight that the user fixed, even at zero, is no sign of an empty component.
        is_fixed = parameters.is_fixed(fixed, "weights", params["weights"])
        shares = jnp.where(is_fixed, 1, params["weights"])
        count = numerics.effective_count(data.start_weights)

        def of_hmm(params: Params, fixed: Fixed, share: Scalar) -> dict[Flaw, Array]:
            return self.family.flaws(params, data, fixed, share)

        hmm_flaws = self.family.any_flaws(
            of_hmm, self.of_family(params), self.of_family(fixed), shares
        )
        totals = data.totals(self._step_log_likelihoods(params, data))
        firsts = data.start_weights.ravel()
        pairs = coinciding(totals, firsts, params["weights"]) & (data.steps.labels is None)
        return merge_flaws(
            self.component_flaws(params, count * shares, fixed), hmm_flaws, {COINCIDING: pairs}
        )


def _weighted(packed: PackedSequences, weights: Array) -> PackedSequences:
    """The data for one HMM: with these ``weights (b t,)``, and without the mixture's labels."""
    steps = packed.steps.replace(weights=weights.reshape(packed.starts.shape), labels=None)
    return packed.replace(steps=steps, weights=jnp.ones_like(packed.weights))


@jit
def _posterior(model: SequenceMixture, params: Params, packed: PackedSequences) -> Array:
    return model.assign(params, packed)[0].T.reshape(*packed.starts.shape, -1)
