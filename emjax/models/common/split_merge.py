"""The move of split-and-merge search: two components become one, and a third becomes two."""

import jax
import jax.numpy as jnp

from emjax.core import numerics, parameters, projection
from emjax.core.data.containers import Rows
from emjax.core.family import Family
from emjax.core.family_parameters import is_within
from emjax.core.types import Array, Key, Params
from emjax.models.common.components import restrict_to_labels
from emjax.models.starts.coordinates import standardise

# Power iterations for a component's principal axis. EM refines the split, so a rough axis will do.
_POWER_STEPS = 8
# Every trial component also gets this many rows' worth of the whole data, so that it has valid
# parameters even if it would be empty.
_BACKGROUND_ROWS = 1e-3
# Each half of a split keeps at least this share of the weight, so that neither starts out empty.
_MIN_SHARE = 0.05


def best_moves(
    family: Family, params: Params, weights: Array, rows: Rows, key: Key, count: int
) -> tuple[Params, Array]:
    """The components and the weights after each of the ``count`` moves with the largest gain.

    For every component, a trial split and a trial merge are fitted. A move's predicted gain is
    what its split adds to the log-likelihood of the rows concerned, less what its merge loses.

    Args:
        family: the components' distribution.
        params: the family's parameters at the current fit.
        weights: ``(k,)``, at the current fit.
        rows: the data, or a subsample of it.
        key: for the family's `start`.
        count: the length of the results' leading axis.
    """
    k = len(weights)
    components, diagonal = jnp.arange(k), jnp.eye(k, dtype=bool)

    def log_joint_at(params: Params, weights: Array) -> Array:
        logs = numerics.safe_log(weights)[:, None] + family.kernel(params).log_densities(rows)
        return restrict_to_labels(logs, rows)

    def fit_trials(responsibilities: Array) -> tuple[Params, Array]:
        responsibilities += rows.weights * _BACKGROUND_ROWS / (rows.weights > 0).sum()
        trial = family.start(key, rows, responsibilities)
        shares = responsibilities.sum(axis=1) / rows.weights.sum()
        return parameters.named(trial), log_joint_at(trial, shares)

    log_joint = log_joint_at(params, weights)
    responsibilities, _ = numerics.softmax(log_joint, weights=rows.weights)

    # Each component would be merged with its partner: the one that is most often second best for
    # the component's rows, or the other way round.
    without_best = jnp.where(components[:, None] == log_joint.argmax(axis=0), -jnp.inf, log_joint)
    overlap = numerics.matmul(responsibilities, numerics.softmax(without_best)[0].T)
    partner = jnp.where(diagonal, -1, overlap + overlap.T).argmax(axis=1)

    # Fit three trials for each component: its two halves, and its union with its partner.
    first_half = responsibilities * _side_of_principal_axis(family.embed(rows), responsibilities)
    union = responsibilities + responsibilities[partner]
    trials, (log_first, log_second, log_merged) = jax.lax.map(
        fit_trials, jnp.stack([first_half, responsibilities - first_half, union])
    )
    split_gain = _gain(responsibilities, jnp.logaddexp(log_first, log_second), log_joint)
    merge_gain = _gain(union, log_merged, jnp.logaddexp(log_joint, log_joint[partner]))

    # Entry (i, j) merges i into its partner and splits j, which must be a third component.
    # Two components that are each other's partner give the same merge, which counts only once.
    duplicate = (partner[partner] == components) & (partner < components)
    invalid = diagonal | diagonal[partner] | duplicate[:, None]
    predicted_gain = jnp.where(invalid, -jnp.inf, split_gain + merge_gain[:, None])

    first_share = numerics.divide(first_half.sum(axis=1), responsibilities.sum(axis=1))
    first_share = jnp.clip(first_share, _MIN_SHARE, 1 - _MIN_SHARE)

    def move(freed: Array, split: Array) -> tuple[Params, Array]:
        # The places of the first half, the second half and the union, and whose trial each is.
        places = jnp.stack([freed, split, partner[freed]])
        sources = jnp.stack([split, split, freed])
        arrays = parameters.named(params)
        arrays |= {
            name: value.at[places].set(trials[name][jnp.arange(3), sources])
            for name, value in arrays.items()
            if not is_within(name, family.shared)
        }
        half = first_share[split] * weights[split]
        merged = weights[freed] + weights[partner[freed]]
        new_weights = weights.at[places].set(jnp.stack([half, weights[split] - half, merged]))
        # The trials were fitted apart, which breaks a constraint such as equal volumes.
        moved = projection.project(parameters.unnamed(arrays, params), family.constraints)
        return moved, new_weights / new_weights.sum()

    ranked = jnp.argsort(-predicted_gain.ravel())[jnp.minimum(jnp.arange(count), k * k - 1)]
    return jax.vmap(move)(*jnp.divmod(ranked, k))


def _gain(responsibilities: Array, new: Array, old: Array) -> Array:
    """The weighted rise ``(k,)`` from ``old`` to ``new`` log joints; -inf if a trial gave NaN."""
    gain = numerics.weigh(responsibilities, new - old).sum(axis=1)
    return jnp.where(jnp.isnan(gain), -jnp.inf, gain)


def _side_of_principal_axis(points: Array, responsibilities: Array) -> Array:
    """Whether each point lies beyond each component's centre on its principal axis, ``(k, n)``."""
    z = standardise(points.T, responsibilities.sum(axis=0))[0].T
    shares = numerics.divide(responsibilities, responsibilities.sum(axis=1, keepdims=True))
    centres = numerics.matmul(shares, z)
    # Measure each column in units of a typical component's spread. The spread of the whole data
    # mostly reflects the distances between components.
    variances = jnp.maximum(numerics.matmul(shares, z**2) - centres**2, 8 * numerics.epsilon())
    typical = jnp.exp(jnp.log(variances).mean(axis=0) / 2)
    z, centres = z / typical, centres / typical

    def project(axes: Array) -> Array:
        return numerics.matmul(axes, z.T) - (axes * centres).sum(axis=1, keepdims=True)

    def power_step(_: Array, axes: Array) -> Array:
        # Multiply each axis by its component's covariance, without forming the covariance.
        weighted = shares * project(axes)
        axes = numerics.matmul(weighted, z) - weighted.sum(axis=1, keepdims=True) * centres
        return numerics.divide(axes, jnp.abs(axes).max(axis=1, keepdims=True))

    # Unequal entries make it unlikely that the first guess is orthogonal to the principal axis.
    guess = jnp.broadcast_to(jnp.sqrt(jnp.arange(1.0, z.shape[1] + 1)), centres.shape)
    return project(jax.lax.fori_loop(0, _POWER_STEPS, power_step, guess)) > 0
