"""Rows of successes and failures, as logistic regression takes them in values ``(n, 2)``.

A row's number of trials is the sum of its two counts, and the model takes it as given. So a row
that has no trials, or that lacks either count, says nothing about the probability of success.
"""

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.types import Array
from emjax.families.common.columnwise import COUNTS
from emjax.families.common.saddlepoint import log_poisson

# Beyond these log odds the rarer outcome is negligible in either precision, and may underflow.
_MAX_LOG_ODDS = 30
# With fewer trials than this, a row's own log odds are mostly noise.
_MANY_TRIALS = 5


def counts(values: Array) -> tuple[Array, Array]:
    """Split ``values (..., 2)`` into successes and failures. Both are 0 if either is missing."""
    values, inside, _ = COUNTS.split(values)
    values = jnp.where(inside.all(axis=-1, keepdims=True), values, 0)
    return values[..., 0], values[..., 1]


def log_density(values: Array, log_odds: Array) -> Array:
    """Return the binomial log probability, with its coefficient, of each row of ``values``."""
    successes, failures = counts(values)
    trials = successes + failures
    clipped = jnp.clip(log_odds, -_MAX_LOG_ODDS, _MAX_LOG_ODDS)
    # Two Poisson counts are binomial given their sum. So divide their probability by that of the
    # sum; `log_poisson` stays accurate at large counts, where the textbook formula cancels.
    density = log_poisson(successes, trials * jax.nn.sigmoid(clipped))
    density += log_poisson(failures, trials * jax.nn.sigmoid(-clipped))
    density -= log_poisson(trials, trials)
    # In the tails, the log probability of the rarer outcome is linear in the log odds.
    density += jnp.where(log_odds > 0, -failures, successes) * (log_odds - clipped)
    _, inside, otherwise = COUNTS.split(values)
    return density + jnp.where(inside, 0, otherwise).sum(axis=-1)


def observed_log_odds(values: Array) -> Array:
    """Return each row's own log odds ``(n,)``, or those of all rows if it has few trials."""
    successes, failures = counts(values)
    has_many = successes + failures >= _MANY_TRIALS
    successes = jnp.where(has_many, successes, successes.sum())
    failures = jnp.where(has_many, failures, failures.sum())
    # Adding half a trial to each outcome keeps the log odds finite.
    return jnp.log((successes + 0.5) / (failures + 0.5))


def fill(values: Array, shares: Array, trials: Array | float) -> Array:
    """Estimate both counts ``(n, 2)``, given each row's probabilities ``shares (n, 2)``.

    A missing count is in the expected ratio to the other one. If both are missing, they add up to
    ``trials``.
    """
    observed = ~jnp.isnan(values)
    observed_share = jnp.where(observed, shares, 0).sum(axis=1)
    return shares * numerics.divide(jnp.nansum(values, axis=1), observed_share, trials)[:, None]


def draw(key: Array, trials: Array | float, log_odds: Array) -> Array:
    """Draw the successes and the failures ``(2,)`` of one row."""
    trials = jnp.round(jnp.asarray(trials, log_odds.dtype))
    # Draw the rarer outcome, since a probability near 1 has lost its digits.
    rarer = jax.random.binomial(key, trials, jax.nn.sigmoid(-jnp.abs(log_odds)), dtype=trials.dtype)
    pair = jnp.stack([rarer, trials - rarer])
    return jnp.where(log_odds > 0, pair[::-1], pair)
