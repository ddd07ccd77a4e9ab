"""The posterior of each person's ability on a grid: the E-step, and what a fit is used for.

Shapes use ``n`` people, ``d`` items, ``c`` scores and ``q`` abilities. Prepared rows hold each
answer as its rank among its item's scores, or NaN if the item was not answered.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.numerics.chunks import chunk_rows, map_over_chunks, sum_over_chunks
from emjax.core.types import Array, Scalar
from emjax.models.irt.items import Item, log_probs

# The grid spans ± this. The standard normal prior has a mass of 2e-9 outside it.
_MAX_ABILITY = 6.0
# The default grid has this many steps on each side of zero, for a test of up to this many items
# that are right or wrong. A step is then no wider than a typical posterior.
_STEPS_EACH_SIDE = 30
_SHORT_TEST = 60
# A finite log probability for an impossible score. With -inf, the matrix product would compute
# 0 × inf for each person who has another score.
_LOG_IMPOSSIBLE = -1e30
# Items that measure one ability have a dominant principal component, which this many steps find.
_POWER_ITERATIONS = 8


class Ability(NamedTuple):
    """The posterior ``mean (n,)`` and standard deviation ``sd (n,)`` of each person's ability."""

    mean: Array
    sd: Array


def ability_nodes(items: Item, n_nodes: int | None) -> Array:
    """Return the abilities ``(q,)`` that the likelihood is summed over.

    They are evenly spaced, which resolves a narrow posterior with fewer nodes than Gauss–Hermite
    quadrature needs. A posterior narrows as the square root of the number of items, so by default
    the spacing does too. A graded item counts as two items.
    """
    n_items, n_thresholds = items.difficulty.shape
    test_length = n_items * min(n_thresholds, 2)
    steps = int(_STEPS_EACH_SIDE * max(test_length / _SHORT_TEST, 1) ** 0.5)
    return jnp.asarray(np.linspace(-_MAX_ABILITY, _MAX_ABILITY, n_nodes or 1 + 2 * steps))


def score_indicators(rows: Rows, c: int) -> Array:
    """Return whether each person has each score on each item, as zeros and ones ``(d c, n)``.

    An unanswered item has zeros for all of its scores.
    """
    matches = rows.values.T[:, None] == jnp.arange(c)[:, None]
    return matches.reshape(-1, len(rows.values)).astype(rows.weights.dtype)


def item_directions(rows: Rows) -> Array:
    """Return -1 for each item that seems reverse-keyed and 1 for the others, ``(d,)``.

    These are the signs of the items' first principal component, of which most are made positive.
    """
    weights = jnp.where(jnp.isnan(rows.values), 0, rows.weights[:, None])
    values = jnp.nan_to_num(rows.values)
    centred = values - numerics.divide((weights * values).sum(axis=0), weights.sum(axis=0))
    centred *= jnp.sqrt(weights)
    scaled = numerics.divide(centred, jnp.sqrt((centred**2).sum(axis=0)))
    correlation = numerics.matmul(scaled.T, scaled)
    loadings = correlation[(correlation**2).sum(axis=1).argmax()]
    for _ in range(_POWER_ITERATIONS):
        loadings = numerics.matmul(correlation, numerics.divide(loadings, jnp.abs(loadings).max()))
    loadings = jnp.where(jnp.sign(loadings).sum() < 0, -loadings, loadings)
    return jnp.where(loadings < 0, -1, 1)


class Grid(NamedTuple):
    """The model tabulated on a grid of abilities θ.

    Attributes:
        nodes: ``(q,)``, the abilities.
        log_prior: ``(q,)``, log p(θ), normalised over the grid.
        log_probs: ``(d, c, q)``, log p(score | θ) for each item.
    """

    nodes: Array
    log_prior: Array
    log_probs: Array

    @classmethod
    def of(cls, items: Item, n_nodes: int | None) -> "Grid":
        """Tabulate ``items`` at ``n_nodes`` abilities, or at the default number."""
        nodes = ability_nodes(items, n_nodes)
        table = jax.vmap(log_probs, (0, None))(items, nodes)
        return cls(nodes, jax.nn.log_softmax(-(nodes**2) / 2), table)

    def _log_joint(self, indicators: Array) -> Array:
        """Return log p(θ, answers) ``(q, n)``, which is finite even for impossible answers."""
        table = jnp.maximum(self.log_probs, _LOG_IMPOSSIBLE).reshape(len(indicators), -1)
        return self.log_prior[:, None] + numerics.matmul(table.T, indicators)

    def posterior(self, indicators: Array) -> tuple[Array, Array]:
        """Return p(θ | answers) ``(q, n)`` and log p(answers) ``(n,)``, from `score_indicators`."""
        posterior, log_marginal = numerics.softmax(self._log_joint(indicators))
        return posterior, _restore_infinity(log_marginal)

    def expected_counts(self, rows: Rows) -> tuple[Array, Scalar]:
        """Return the E-step's statistics and the log-likelihood.

        The statistics ``(d, c, q)`` are the expected number of people at each ability who have each
        score on each item.
        """
        d, c, q = self.log_probs.shape

        def of_chunk(rows: Rows) -> tuple[Array, Scalar]:
            indicators = score_indicators(rows, c)
            posterior, log_marginal = self.posterior(indicators)
            counts = numerics.einsum("fn,qn->fq", indicators, posterior * rows.weights)
            return counts.reshape(d, c, q), numerics.weigh(rows.weights, log_marginal).sum()

        return sum_over_chunks(of_chunk, rows, chunk_rows(q))

    def log_joints(self, rows: Rows) -> Array:
        """Return log p(θ, answers) for each person and each ability, ``(n, q)``."""
        indicators = score_indicators(rows, self.log_probs.shape[1])
        return _restore_infinity(self._log_joint(indicators)).T

    def log_likelihoods(self, rows: Rows) -> Array:
        """Return log p(answers) for each person, ``(n,)``."""
        _, c, q = self.log_probs.shape

        def of_chunk(rows: Rows) -> Array:
            return self.posterior(score_indicators(rows, c))[1]

        return map_over_chunks(of_chunk, rows, chunk_rows(q))

    def correlation_with_ability(self, rows: Rows) -> Array:
        """Return each item's correlation of score with ability, in standard errors, ``(d,)``."""
        counts, _ = self.expected_counts(rows)
        counts *= numerics.effective_count(rows.weights) / rows.weights.sum()
        n_answers, by_score = counts.sum(axis=(1, 2)), counts.sum(axis=2)
        ranks = jnp.arange(counts.shape[1])
        centred = ranks - numerics.divide((by_score * ranks).sum(axis=1), n_answers)[:, None]
        # Abilities have a variance of about 1.
        products = (counts * centred[..., None] * self.nodes).sum(axis=(1, 2))
        return numerics.divide(products, jnp.sqrt((by_score * centred**2).sum(axis=1)))

    def abilities(self, rows: Rows) -> Ability:
        """Return the posterior mean and standard deviation of each person's ability."""
        _, c, q = self.log_probs.shape

        def of_chunk(rows: Rows) -> Array:
            posterior, _ = self.posterior(score_indicators(rows, c))
            mean = numerics.matmul(self.nodes, posterior)
            variance = (posterior * (self.nodes[:, None] - mean) ** 2).sum(axis=0)
            return jnp.stack([mean, jnp.sqrt(variance)], axis=1)

        return Ability(*map_over_chunks(of_chunk, rows, chunk_rows(q)).T)

    def impute(self, rows: Rows, scores: Array) -> Array:
        """Return the answers ``(n, d)`` as scores, with the expected score where there is none.

        ``scores (d, c)`` holds the score that each rank of each item stands for.
        """
        d, c, q = self.log_probs.shape
        expected_by_ability = numerics.einsum("dc,dcq->qd", scores, jnp.exp(self.log_probs))

        def of_chunk(rows: Rows) -> Array:
            indicators = score_indicators(rows, c)
            posterior, _ = self.posterior(indicators)
            expected = numerics.matmul(posterior.T, expected_by_ability)
            answered = numerics.einsum("dc,dcn->nd", scores, indicators.reshape(d, c, -1))
            return jnp.where(jnp.isnan(rows.values), expected, answered)

        return map_over_chunks(of_chunk, rows, chunk_rows(q))


def _restore_infinity(logs: Array) -> Array:
    """Give -inf to the log probabilities that include an impossible score."""
    return jnp.where(logs < _LOG_IMPOSSIBLE / 10, -jnp.inf, logs)
