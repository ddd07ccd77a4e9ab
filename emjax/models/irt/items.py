"""Response curves, and the M-step that fits them to expected counts.

Here an item has a slope a and intercepts cₖ = -a bₖ, in which its part of Q is concave, and a
guessing floor g. It passes threshold k with probability g + (1 - g) σ(a θ + cₖ). Right-or-wrong
items have one threshold.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from emjax import constraints
from emjax.core import numerics
from emjax.core.numerics import linalg
from emjax.core.types import Array, PyTree, Scalar

_MOST_STEPS = 25
_LONGEST_STEP = 2.0
# Below this, a guessing floor costs no likelihood, and would only take longer to come back from.
_LEAST_GUESSING = 1e-7


class Item(NamedTuple):
    """One item, or all of them along a leading axis.

    Attributes:
        discrimination: a.
        difficulty: b, ``(c - 1,)``.
        guessing: g, or None.
        exists: ``(c - 1,)``, false for the padding of an item that has fewer scores than others.
    """

    discrimination: Scalar
    difficulty: Array
    guessing: Scalar | None
    exists: Array


def log_probs(item: Item, abilities: Array) -> Array:
    """The log probability of each score at each ability, ``(c, q)``; zero for padding."""
    slope = item.discrimination
    return _log_probs(slope, -slope * item.difficulty, item.guessing, item.exists, abilities)


def _log_probs(
    slope: Scalar, intercepts: Array, guessing: Scalar | None, exists: Array, abilities: Array
) -> Array:
    logits = slope * abilities + intercepts[:, None]
    passed = jax.nn.log_sigmoid(logits)
    failed = jax.nn.log_sigmoid(-logits)
    if guessing is not None:
        passed = jnp.logaddexp(numerics.safe_log(guessing), jnp.log1p(-guessing) + passed)
        failed += jnp.log1p(-guessing)
    # σ(u) - σ(v) = σ(u) σ(-v) (1 - exp(v - u)), which loses no digits in the tails.
    gaps = jnp.where(exists[1:], intercepts[1:] - intercepts[:-1], -1)
    between = jnp.where(exists[1:], jnp.log(-jnp.expm1(gaps)), 0)
    passed, failed = (jnp.where(exists[:, None], part, 0) for part in (passed, failed))
    from_below, from_above = jnp.pad(passed, ((1, 0), (0, 0))), jnp.pad(failed, ((0, 1), (0, 0)))
    return from_below + from_above + jnp.pad(between, 1)[:, None]


def maximize(items: Item, held: Item, counts: Array, abilities: Array, *, tied: bool) -> Item:
    """Fisher scoring, item by item, with steps shortened until Q rises.

    Args:
        items: where to start.
        held: which of their entries are fixed.
        counts: ``(d, c, q)``, the expected number of people at each ability with each score.
        abilities: ``(q,)``.
        tied: whether all items share one discrimination.
    """
    m = items.difficulty.shape[1]
    # An item that has only ever had one answer says nothing of its slope.
    varied = (counts.sum(axis=2) > 0).sum(axis=1) > 1
    free = [
        ~held.discrimination[:, None] & (varied[:, None] | tied),
        ~held.difficulty & items.exists,
    ]
    if items.guessing is not None and held.guessing is not None:
        free.append(constraints.unit_interval.free(items.guessing, held.guessing)[:, None])
    mask = jnp.concatenate(free, axis=1)

    def move(item: Item, anchored: Array, step: Array) -> tuple[Scalar, Array, Scalar | None]:
        slope = item.discrimination + step[0]
        intercepts = -jnp.where(anchored, slope, item.discrimination) * item.difficulty
        guessing = item.guessing
        if guessing is not None:
            guessing = constraints.unit_interval.move(guessing, step[-1], jnp.array(False))
        return slope, intercepts + step[1 : m + 1], guessing

    def expand(item: Item, anchored: Array, step: Array, counts: Array) -> PyTree:
        def table(step: Array) -> tuple[Array, Array]:
            return (_log_probs(*move(item, anchored, step), item.exists, abilities),) * 2

        scores, logs = jax.jacfwd(table, has_aux=True)(step)
        expected = jnp.exp(logs) * counts.sum(axis=0)
        gradient = numerics.einsum("cq,cqi->i", counts, scores)
        information = numerics.einsum("cqi,cqj->ij", expected[..., None] * scores, scores)
        return numerics.weigh(counts, logs).sum(), gradient, information

    def together(values: Array) -> Array:
        return jnp.full_like(values, values.sum()) if tied else values

    def direction(point: Array, gradient: Array, information: Array) -> Array:
        # The ridge slows an item that is running away, once its gains are far below rounding.
        ridge = jnp.zeros_like(gradient) + 1e-9 * counts.sum(axis=(1, 2))[:, None] + 1e-20
        moving = mask
        if items.guessing is not None:
            # Near zero, Q is linear in the floor, so its curvature in the logit is its gradient.
            ridge = ridge.at[:, -1].set(jnp.abs(gradient[:, -1]) + 1e-30)
            low = items.guessing * jnp.exp(point[:, -1]) < _LEAST_GUESSING
            moving &= ~((low & (gradient[:, -1] < 0))[:, None] & (jnp.arange(m + 2) == m + 1))
        gradient = jnp.where(moving, gradient, 0)
        information = jnp.where(moving[:, None] & moving[..., None], information, 0)
        information += jnp.where(moving, ridge, 1)[..., None] * jnp.eye(mask.shape[1])
        # The slope is solved for last, so that items can share it.
        coupling = information[:, 1:, 0]
        right = jnp.stack([gradient[:, 1:], coupling], axis=-1)
        own, lean = jnp.unstack(linalg.solve(information[:, 1:, 1:], right), axis=-1)
        pull = together(gradient[:, 0] - (coupling * own).sum(axis=1))
        stiffness = together(information[:, 0, 0] - (coupling * lean).sum(axis=1))
        slope = (pull / jnp.maximum(stiffness, ridge[:, 0]))[:, None]
        step = jnp.nan_to_num(jnp.concatenate([slope, own - lean * slope], axis=1))
        longest = jnp.abs(step).max(axis=None if tied else 1, keepdims=True)
        return step / jnp.maximum(longest / _LONGEST_STEP, 1)

    def iterate(carry: PyTree) -> PyTree:
        count, point, best, step, _ = carry
        value, gradient, information = jax.vmap(expand)(
            items, held.difficulty, point + step, counts
        )
        value = together(value)
        taken = value >= best - 16 * numerics.epsilon() * jnp.abs(best)
        point = jnp.where(taken[:, None], point + step, point)
        step = jnp.where(taken[:, None], direction(point, gradient, information), step / 4)
        promise = jnp.where(taken, together((step * gradient).sum(axis=1)), jnp.inf)
        # The last step needs no check if it is short, and promises too little to measure.
        settled = promise < numerics.epsilon() ** 0.5
        if items.guessing is not None:
            # A floor on its way up from nearly zero promises little at first.
            settled &= step[:, -1] < 0.5
        safe = settled & (jnp.abs(step).max(axis=1) < 0.1)
        last = settled.all() | (count >= _MOST_STEPS)
        point += jnp.where((last & (safe.all() if tied else safe))[..., None], step, 0)
        return count + 1, point, jnp.where(taken, value, best), step, ~last

    zeros = jnp.zeros(mask.shape)
    carry = 0, zeros, zeros[:, 0] - jnp.inf, zeros, jnp.array(True)
    point = lax.while_loop(lambda carry: carry[-1], iterate, carry)[1]
    slope, intercepts, guessing = jax.vmap(move)(items, held.difficulty, point)
    difficulty = numerics.divide(-intercepts, slope[:, None], items.difficulty)
    if guessing is not None and items.guessing is not None:
        guessing = jnp.where(mask[:, -1], guessing, items.guessing)
    return Item(slope, jnp.where(free[1], difficulty, items.difficulty), guessing, items.exists)
