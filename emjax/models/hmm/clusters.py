"""Mixtures of hidden Markov models, which cluster whole sequences."""

from typing import Any

import jax
import jax.numpy as jnp

from emjax.core import numerics, parameters
from emjax.core.data.containers import Data, Rows, as_data, read_rows
from emjax.core.data.packing import PackedSequences
from emjax.core.data.sequences import Sequences, check_one_each, read_sequences
from emjax.core.errors import COINCIDING, DataError, Flaw, whole_number
from emjax.core.types import Array, Fixed, Key, Params, Scalar
from emjax.models.common.components import (
    MixtureStats,
    effective_count,
    either,
    most_probable,
    obeying_labels,
)
from emjax.models.common.data_summary import DataSummary
from emjax.models.common.saddles import coinciding
from emjax.models.hmm import inference
from emjax.models.hmm.model import HMM
from emjax.models.hmm.reading import SequenceComponents
from emjax.models.hmm.segments import relative
from emjax.models.starts import matching
from emjax.models.starts.partition import partition, subsample
from emjax.models.starts.recipes import choose_recipe


class SequenceMixture(SequenceComponents):
    """What ``Mixture(HMM(...), k)`` makes: p(sequence) = Σⱼ weightsⱼ p(sequence | HMMⱼ).

    The E-step runs each HMM forwards to find each sequence's responsibilities, and then takes each
    HMM's own E-step on the sequences weighted by them. The parameters are ``weights (k,)`` and the
    HMM's with an axis ``k`` in front. Labels are one a sequence.
    """

    own = ("weights",)
    family: HMM

    def __init__(self, family: HMM, n_components: int, prior: Any = None) -> None:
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
        lanes, k, keys = self.prepare(data), self.n_components, jax.random.split(key, 3)
        rows = lanes.rows()
        firsts = rows.replace(weights=rows.weights * lanes.starts.ravel())
        index, sample = subsample(keys[0], firsts, k)
        recipe = choose_recipe(key, strategy, restart)
        shares = partition(keys[1], self._traits(lanes)[index], sample, k, recipe)
        if given and "weights" in given and rows.labels is None:
            scores = matching.weight_scores(given["weights"], shares.sum(axis=1))
            shares = shares[matching.best_order(scores, jnp.ones(k, bool))]
        weights = _over_sequences(jnp.zeros((k, lanes.starts.size)).at[:, index].add(shares), lanes)

        def one(key: Key, weights: Array, given: Fixed) -> Params:
            return self.family.init(key, _weighted(lanes, weights), strategy=strategy, given=given)

        family = jax.vmap(one)(jax.random.split(keys[2], k), weights, self.of_family(given or {}))
        return {"weights": shares.sum(axis=1) / shares.sum(), **self.from_family(family)}

    def e_step(
        self, params: Params, data: Any, *, temperature: Any = None
    ) -> tuple[MixtureStats, Scalar]:
        lanes = self.prepare(data)
        posterior, log_likelihood = self.assign(params, lanes, temperature)
        responsibilities = posterior * lanes.step_weights.ravel()

        def one(params: Params, weights: Array) -> tuple[Any, Scalar]:
            return self.family.e_step(params, _weighted(lanes, weights), temperature=temperature)

        family, parts = jax.vmap(one)(self.of_family(params), responsibilities)
        counts = (responsibilities * lanes.starts.ravel()).sum(axis=1)
        # Only the backward pass can tell whether the shortcut was safe.
        return MixtureStats(counts, family), jnp.where(
            jnp.isnan(parts).any(), jnp.nan, log_likelihood
        )

    def assign(
        self, params: Params, lanes: PackedSequences, temperature: Any = None
    ) -> tuple[Array, Scalar]:
        """The posterior ``(k, b t)`` of each step's sequence, and the total log-likelihood."""
        rows, steps = lanes.rows(), self._step_log_likelihoods(params, lanes, temperature)
        # What all components share is kept apart, so that it costs their differences no digits.
        common = jax.lax.stop_gradient(steps.max(axis=0))
        totals = _over_sequences(relative(steps, common), lanes)
        log_joint = obeying_labels(numerics.safe_log(params["weights"])[:, None] + totals, rows)
        posterior, log_total = numerics.softmax(log_joint, temperature)
        terms = common + jnp.where(lanes.starts.ravel(), log_total, 0)
        return posterior, numerics.weigh(rows.weights, terms).sum()

    def _step_log_likelihoods(
        self, params: Params, lanes: PackedSequences, temperature: Any = None
    ) -> Array:
        """Each step's log-likelihood given the earlier ones, under each HMM, ``(k, b t)``."""
        unlabelled = _weighted(lanes, lanes.rows().weights)

        def one(params: Params) -> Array:
            grid, _, found = inference.infer(*self.family.parts(params, temperature), unlabelled)
            return grid.unfold(found.log_likelihoods).ravel()

        return jax.vmap(one)(self.of_family(params))

    def _traits(self, lanes: PackedSequences) -> Array:
        """The level, spread and persistence of each step's sequence, as points to cluster."""
        points = self.family.embed(lanes.rows()).T
        seen = ~jnp.isnan(points)

        def average(values: Array) -> Array:
            total = _over_sequences(jnp.where(seen, values, 0), lanes)
            return numerics.divide(total, _over_sequences(1.0 * seen, lanes))

        level = average(points)
        offsets = jnp.where(seen, points - level, 0)
        earlier = jnp.where(lanes.starts.ravel(), 0, jnp.roll(offsets, 1, axis=1))
        variance = average(offsets**2)
        persistence = numerics.divide(average(offsets * earlier), variance)
        return jnp.concatenate([level, jnp.sqrt(variance), persistence]).T

    # Using a fit.

    def posterior(self, params: Params, data: Any) -> Array:
        """The probability that each sequence came from each component, ``(b, k)``."""
        sequences, arguments = self.read_steps(params, data)
        return sequences.at_ends(sequences.unpack(_posterior(*arguments)))

    def predict(self, params: Params, data: Any) -> Array:
        """Each sequence's most probable component, ``(b,)``; -1 where none can produce it."""
        return most_probable(self.posterior(params, data))

    def fill_steps(self, params: Params, lanes: PackedSequences) -> Array:
        rows, hmm, theirs = lanes.rows(), self.family, self.of_family(params)
        smooth = jax.vmap(inference.smoothed, (None, 0, None))
        states = smooth(hmm, theirs, _weighted(lanes, rows.weights))
        inner = states.reshape(self.n_components, -1, hmm.n_states).swapaxes(1, 2)
        guesses = hmm.fill_within(theirs, rows, self.assign(params, lanes)[0], inner)
        return jnp.where(jnp.isnan(rows.values), guesses, rows.values)

    def draw_steps(self, params: Params, key: Key, rows: Rows, first: Array) -> Array:
        choice_key, family_key = jax.random.split(key)
        logits = numerics.safe_log(params["weights"])
        components = jax.random.categorical(choice_key, logits, shape=first.shape)
        draw = jax.vmap(self.family.draw_steps, (0, None, None, None))
        values = draw(self.of_family(params), family_key, rows, first)
        return values[components[first.cumsum() - 1], jnp.arange(len(first))]

    # Hooks.

    def read_sequences(self, data: Any) -> Sequences:
        """The validated data, in which each step has the label of its sequence."""
        if isinstance(data, PackedSequences):
            return read_sequences(data)
        data = as_data(data)
        sequences = read_sequences(data.replace(labels=None))
        rows, b = sequences.rows, len(sequences.lengths)
        if data.labels is not None:
            check_one_each("labels", data.labels, b)
            labels = read_rows(Data(None, labels=data.labels), b, self.n_components).labels
            rows = rows.replace(labels=sequences.for_steps(labels))
        return sequences._replace(rows=rows)

    def summarize(self, data: Any) -> Any:
        # Prepared data may hold many sequences to a lane, and was counted when it was read.
        count = (
            data.starts.size
            if isinstance(data, PackedSequences)
            else len(self.read_sequences(data)[2])
        )
        return super().summarize(data), count

    def adapt(self, summary: Any) -> "SequenceMixture":
        if not numerics.is_traced(summary[1]) and summary[1] < self.n_components:
            raise DataError(
                f"data has {summary[1]} sequence{'s' * int(summary[1] != 1)}, fewer than "
                f"n_components={self.n_components}. Pass a list of sequences, an array "
                "(b, t, d), or em.Data(values, lengths=...)."
            )
        return super().adapt(summary[0])

    def check_size(self, data_summary: DataSummary) -> None:
        self.family.check_size(data_summary)

    def shares(self, params: Params) -> Array:
        return params["weights"]

    def canonical(self, params: Params, data: PackedSequences) -> Params:
        return params if data.steps.labels is not None else self.in_order(params)

    def flaws(self, params: Params, data: PackedSequences, fixed: Fixed) -> dict[Flaw, Array]:
        held = parameters.is_fixed(fixed, "weights", params["weights"])
        shares = jnp.where(held, 1, params["weights"])
        count = effective_count(data.step_weights * data.starts)

        def of_one(params: Params, fixed: Fixed, share: Scalar) -> dict[Flaw, Array]:
            return self.family.flaws(params, data, fixed, share)

        theirs = self.family.any_flaws(
            of_one, self.of_family(params), self.of_family(fixed), shares
        )
        totals = _over_sequences(self._step_log_likelihoods(params, data), data)
        firsts = (data.step_weights * data.starts).ravel()
        pairs = coinciding(totals, firsts, params["weights"]) & (data.steps.labels is None)
        return either(
            self.component_flaws(params, count * shares, fixed), theirs, {COINCIDING: pairs}
        )


def _over_sequences(values: Array, lanes: PackedSequences) -> Array:
    """``values (..., b t)`` with each step's entry replaced by the sum over its sequence."""
    sequence = jnp.cumsum(lanes.starts.ravel()) - 1
    return jnp.zeros_like(values).at[..., sequence].add(values)[..., sequence]


def _weighted(lanes: PackedSequences, weights: Array) -> PackedSequences:
    """The lanes as one component sees them: with these ``weights (b t,)``, and no labels."""
    steps = lanes.steps.replace(weights=weights.reshape(lanes.starts.shape), labels=None)
    return lanes.replace(steps=steps, weights=jnp.ones_like(lanes.weights))


@jax.jit
def _posterior(model: SequenceMixture, params: Params, lanes: PackedSequences) -> Array:
    return model.assign(params, lanes)[0].T.reshape(*lanes.starts.shape, -1)
