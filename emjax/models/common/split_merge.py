"""The move of split-and-merge search: two components become one, and a third becomes two."""

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.family import Family
from emjax.core.types import Array, Key, Params
from emjax.models.common.components import obeying_labels

_POWER_STEPS = 8


def best_moves(
    family: Family, params: Params, weights: Array, rows: Rows, key: Key, count: int
) -> tuple[Params, Array]:
    """The components and the weights after each of the ``count`` moves that promise the most.

    Every component is split in trial, and merged in trial with the one that would take over most
    of its rows. What each of these does to the likelihood of the rows concerned ranks the moves.

    Args:
        family: the components'.
        params: the family's, at the present fit.
        weights: ``(k,)``, at the present fit.
        rows: the data, or a sample of it.
        key: for the family's `start`.
        count: the length of the results' leading axis.
    """

    def joint(params: Params, weights: Array) -> Array:
        logs = numerics.safe_log(weights)[:, None] + family.kernel(params).log_densities(rows)
        return obeying_labels(logs, rows)

    def refitted(shares: Array) -> tuple[Params, Array]:
        # A trace of the whole keeps each trial valid, even for a component that is empty.
        shares = shares + rows.weights * 1e-3 / len(rows.weights)
        params = family.start(key, rows, shares)
        return params, joint(params, shares.sum(axis=1) / rows.weights.sum())

    k, log_joint = len(weights), joint(params, weights)
    own, shares = jnp.eye(k, dtype=bool), numerics.softmax(log_joint, weights=rows.weights)[0]
    beaten = jnp.where(jnp.arange(k)[:, None] == log_joint.argmax(axis=0), -jnp.inf, log_joint)
    overlap = numerics.matmul(shares, numerics.softmax(beaten)[0].T)
    partner = jnp.where(own, -1, overlap + overlap.T).argmax(axis=1)
    halves, pair = shares * _sides(family.embed(rows), shares), shares + shares[partner]
    trials, (first, second, merged) = jax.lax.map(
        refitted, jnp.stack([halves, shares - halves, pair])
    )
    gain = _change(shares, jnp.logaddexp(first, second), log_joint)
    loss = -_change(pair, merged, jnp.logaddexp(log_joint, log_joint[partner]))
    repeated = (partner[partner] == jnp.arange(k)) & (partner < jnp.arange(k))
    promise = jnp.where(own | own[partner] | repeated[:, None], -jnp.inf, gain - loss[:, None])
    side = jnp.clip(numerics.divide(halves.sum(axis=1), shares.sum(axis=1)), 0.05, 0.95)

    def move(freed: Array, split: Array) -> tuple[Params, Array]:
        places, sources = (
            jnp.stack([freed, split, partner[freed]]),
            jnp.stack([split, split, freed]),
        )
        moved = {
            name: value.at[places].set(trials[name][jnp.arange(3), sources])
            for name, value in params.items()
            if name not in family.shared
        }
        half, both = side[split] * weights[split], weights[freed] + weights[partner[freed]]
        shared_out = weights.at[places].set(jnp.stack([half, weights[split] - half, both]))
        return params | moved, shared_out / shared_out.sum()

    ranked = jnp.argsort(-promise.ravel())[jnp.minimum(jnp.arange(count), k * k - 1)]
    return jax.vmap(move)(*jnp.divmod(ranked, k))


def _change(shares: Array, new: Array, old: Array) -> Array:
    change = numerics.weigh(shares, new - old).sum(axis=1)
    return jnp.where(jnp.isnan(change), -jnp.inf, change)


def _sides(points: Array, shares: Array) -> Array:
    """On which side of each component's longest axis each row lies, ``(k, n)``."""
    z = jnp.nan_to_num((points - jnp.nanmean(points, axis=0)) / jnp.nanstd(points, axis=0))
    shares = numerics.divide(shares, shares.sum(axis=1, keepdims=True))
    centres = numerics.matmul(shares, z)
    # Lengths are relative to a typical component's, which says more than the data's whole spread.
    variances = jnp.maximum(numerics.matmul(shares, z**2) - centres**2, 8 * numerics.epsilon())
    typical = jnp.exp(jnp.log(variances).mean(axis=0) / 2)
    z, centres = z / typical, centres / typical

    def along(axes: Array) -> Array:
        return numerics.matmul(axes, z.T) - (axes * centres).sum(axis=1, keepdims=True)

    def sharpen(_: Array, axes: Array) -> Array:
        pulls = shares * along(axes)
        axes = numerics.matmul(pulls, z) - pulls.sum(axis=1, keepdims=True) * centres
        return numerics.divide(axes, jnp.abs(axes).max(axis=1, keepdims=True))

    slanted = jnp.broadcast_to(jnp.sqrt(jnp.arange(1.0, z.shape[1] + 1)), centres.shape)
    return along(jax.lax.fori_loop(0, _POWER_STEPS, sharpen, slanted)) > 0
