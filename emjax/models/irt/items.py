"""The response curves of items, and the M-step that fits them to expected counts.

A person of ability θ passes threshold k of an item with probability

    g + (1 - g) σ(a (θ - bₖ)),

where a is the item's discrimination, bₖ its difficulty and g its guessing floor. An item that is
right or wrong has one threshold, and a graded item has one between each two neighbouring scores.

The M-step works with the slope a and the intercepts cₖ = -a bₖ, because without guessing Q is
concave in those. Shapes use ``d`` items, ``c`` scores and ``q`` abilities.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from emjax import constraints
from emjax.core import numerics
from emjax.core.optimize.newton import Profile, Proposal, mask_fixed, newton_ascent
from emjax.core.types import Array, Scalar

# Fisher scoring usually ends within a few steps. This limit stops items that run away.
_MAX_STEPS = 25
# No coordinate moves further in one step. Beyond that, a logistic curve is far from quadratic.
_LONGEST_STEP = 2.0
# The last step gains too little to measure, so it is not checked. It is taken only if it is this
# short, since a long step that gains next to nothing belongs to an item that is running away.
_LONGEST_LAST_STEP = 0.1
# The ridge on the information, for each person who answered. It slows an item that is running away
# once the item's gains are far below rounding.
_RIDGE = 1e-9
# A guessing floor is not lowered beyond this. It already costs no likelihood, and a lower floor
# would only take longer to rise again.
_MIN_GUESSING = 1e-7
# A floor whose logit rises by this much in a step is still on its way up from nearly zero.
_RISING_GUESSING = 0.5


class Item(NamedTuple):
    """The parameters of one item, or of all items along a leading axis.

    Attributes:
        discrimination: a.
        difficulty: b, ``(c - 1,)``.
        guessing: g, or None for a model without guessing.
        exists: ``(c - 1,)``, false for the padding of an item that has fewer scores than others.
    """

    discrimination: Scalar
    difficulty: Array
    guessing: Scalar | None
    exists: Array

    def stacked(self) -> Array:
        """Join the discrimination, the difficulties and any guessing floor on the last axis."""
        floor = [] if self.guessing is None else [self.guessing[..., None]]
        return jnp.concatenate([self.discrimination[..., None], self.difficulty, *floor], axis=-1)


#: Maps all items to the log prior of each of their parameters, and to that prior's Fisher
#: information. Both are ``(d, m)``, in the order of `Item.stacked`.
LogPrior = Callable[[Item], tuple[Array, Array]]


class _Curve(NamedTuple):
    """An `Item` in terms of its slope and intercepts."""

    slope: Scalar
    intercepts: Array
    guessing: Scalar | None
    exists: Array

    def log_probs(self, abilities: Array) -> Array:
        logits = self.slope * abilities + self.intercepts[:, None]
        log_pass = jax.nn.log_sigmoid(logits)
        log_fail = jax.nn.log_sigmoid(-logits)
        if self.guessing is not None:
            log_no_guess = jnp.log1p(-self.guessing)
            log_pass = jnp.logaddexp(numerics.safe_log(self.guessing), log_no_guess + log_pass)
            log_fail += log_no_guess
        log_pass = jnp.where(self.exists[:, None], log_pass, 0)
        log_fail = jnp.where(self.exists[:, None], log_fail, 0)

        # A score means passing the threshold below it, with logit u, and failing the one above it,
        # with logit v. Its probability is σ(u) - σ(v) = σ(u) σ(-v) (1 - exp(v - u)), and the
        # product loses no digits in the tails. The lowest and highest scores have one factor each.
        spacing = jnp.where(self.exists[1:], self.intercepts[1:] - self.intercepts[:-1], -1)
        log_between = jnp.where(self.exists[1:], jnp.log(-jnp.expm1(spacing)), 0)
        passes_below = jnp.pad(log_pass, ((1, 0), (0, 0)))
        fails_above = jnp.pad(log_fail, ((0, 1), (0, 0)))
        return passes_below + fails_above + jnp.pad(log_between, 1)[:, None]


def log_probs(item: Item, abilities: Array) -> Array:
    """Return one item's log probability of each score at each ability, ``(c, q)``.

    The rows of scores that the item does not have are zero.
    """
    slope = item.discrimination
    return _Curve(slope, -slope * item.difficulty, item.guessing, item.exists).log_probs(abilities)


# The M-step. It looks for each item's best offset from its present parameters. An offset is one
# vector: the change of the slope, of each intercept, and last of the logit of any guessing floor.


def maximize(
    items: Item,
    is_fixed: Item,
    counts: Array,
    abilities: Array,
    log_prior: LogPrior | None,
    *,
    tied: bool,
) -> Item:
    """Maximise each item's part of Q by Fisher scoring, with steps halved until that part rises.

    The result has no useful derivative; the caller attaches that of the exact maximum.

    Args:
        items: where to start.
        is_fixed: which of their entries are fixed.
        counts: ``(d, c, q)``, the expected number of people at each ability with each score.
        abilities: ``(q,)``.
        log_prior: what to add to Q, if anything.
        tied: whether all items share one discrimination.
    """
    items, counts = lax.stop_gradient((items, counts))
    slope_is_determined = tied if log_prior is None else tied | (log_prior(items)[1][:, 0] > 0)
    free = _free_coordinates(items, is_fixed, counts, slope_is_determined)
    d, m = free.shape

    def pooled(values: Array) -> Array:
        """Items that share a slope are one problem, so each gets the total over all items."""
        return jnp.full_like(values, values.sum()) if tied else values

    def scoring_direction(offsets: Array, gradient: Array, information: Array) -> Array:
        ridge, moving = _ridge(items, gradient, counts), free
        if items.guessing is not None:
            at_minimum = items.guessing * jnp.exp(offsets[:, -1]) < _MIN_GUESSING
            is_floor = jnp.arange(m) == m - 1
            moving &= ~(at_minimum[:, None] & is_floor & (gradient < 0))
        information += ridge[..., None] * jnp.eye(m)
        # The other coordinates are profiled out first, so that items can share a slope.
        profile = Profile.of(*mask_fixed(gradient, information, moving))
        slope_step = pooled(profile.gradient) / jnp.maximum(pooled(profile.curvature), ridge[:, 0])
        direction = jnp.nan_to_num(profile.direction(slope_step))
        size = jnp.abs(direction).max(axis=None if tied else 1, keepdims=True)
        return direction / jnp.maximum(size / _LONGEST_STEP, 1)

    def propose(offsets: Array) -> Proposal:
        expand = jax.vmap(_expand, (0, 0, 0, 0, None))
        terms = expand(items, is_fixed.difficulty, offsets, counts, abilities)
        if log_prior is not None:
            of_prior = _expand_prior(log_prior, items, is_fixed.difficulty, offsets)
            terms = jax.tree.map(jnp.add, terms, of_prior)
        value, gradient, information = terms
        direction = scoring_direction(offsets, gradient, information)
        predicted_gain = pooled((direction * jnp.where(free, gradient, 0)).sum(axis=1))
        # Each step about squares the error, so one that gains this little is the last.
        converged = predicted_gain < numerics.epsilon() ** 0.5
        if items.guessing is not None:
            # A floor that is rising from nearly zero gains little at first, and much later on.
            converged &= direction[:, -1] < _RISING_GUESSING
        return Proposal(pooled(value), direction, predicted_gain, converged)

    offsets, last = newton_ascent(propose, jnp.zeros((d, m)), _MAX_STEPS)
    is_short = jnp.abs(last.direction).max(axis=None if tied else 1) < _LONGEST_LAST_STEP
    offsets += jnp.where((last.converged & is_short)[:, None], last.direction, 0)
    return _as_items(jax.vmap(_shifted)(items, is_fixed.difficulty, offsets), items, free)


def _free_coordinates(
    items: Item, is_fixed: Item, counts: Array, slope_is_determined: Array | bool
) -> Array:
    """Return which entries of each item's offset may differ from zero.

    ``slope_is_determined`` marks the slopes that a prior or the other items say something about.
    """
    # An item to which everyone gave the same answer says nothing about its own slope.
    has_several_scores = (counts.sum(axis=2) > 0).sum(axis=1) > 1
    free_slope = ~is_fixed.discrimination & (has_several_scores | slope_is_determined)
    columns = [free_slope[:, None], ~is_fixed.difficulty & items.exists]
    if items.guessing is not None and is_fixed.guessing is not None:
        columns.append(constraints.unit_interval.free(items.guessing, is_fixed.guessing)[:, None])
    return jnp.concatenate(columns, axis=1)


def _shifted(item: Item, fixed_difficulty: Array, offset: Array) -> _Curve:
    """Return the curve of one item after an offset."""
    slope = item.discrimination + offset[0]
    # To keep a difficulty b fixed, its intercept -a b must follow the slope.
    intercepts = -jnp.where(fixed_difficulty, slope, item.discrimination) * item.difficulty
    intercepts += offset[1 : 1 + len(intercepts)]
    guessing = item.guessing
    if guessing is not None:
        guessing = constraints.unit_interval.move(guessing, offset[-1], jnp.array(False))
    return _Curve(slope, intercepts, guessing, item.exists)


def _expand(
    item: Item, fixed_difficulty: Array, offset: Array, counts: Array, abilities: Array
) -> tuple[Scalar, Array, Array]:
    """Return one item's part of Q at ``offset``, with its gradient and its Fisher information."""

    def table_twice(offset: Array) -> tuple[Array, Array]:
        table = _shifted(item, fixed_difficulty, offset).log_probs(abilities)
        return table, table

    jacobian, table = jax.jacfwd(table_twice, has_aux=True)(offset)
    fitted_counts = jnp.exp(table) * counts.sum(axis=0)
    gradient = numerics.einsum("cq,cqi->i", counts, jacobian)
    information = numerics.einsum("cqi,cqj->ij", fitted_counts[..., None] * jacobian, jacobian)
    return numerics.weigh(counts, table).sum(), gradient, information


def _expand_prior(
    log_prior: LogPrior, items: Item, fixed_difficulty: Array, offsets: Array
) -> tuple[Array, Array, Array]:
    """Return the log prior of all items at ``offsets``, with its gradient and its information."""

    def moved(item: Item, fixed_difficulty: Array, offset: Array) -> Item:
        curve = _shifted(item, fixed_difficulty, offset)
        difficulty = numerics.divide(-curve.intercepts, curve.slope, item.difficulty)
        return Item(curve.slope, difficulty, curve.guessing, item.exists)

    def total(offsets: Array) -> tuple[Scalar, tuple[Array, Array]]:
        log_densities, information = log_prior(jax.vmap(moved)(items, fixed_difficulty, offsets))
        return log_densities.sum(), (log_densities.sum(axis=1), information)

    gradient, (value, information) = jax.grad(total, has_aux=True)(offsets)
    # Convert the information from the parameters to the offsets.
    differentiate = jax.jacfwd(lambda *arguments: moved(*arguments).stacked(), argnums=2)
    jacobian = jax.vmap(differentiate)(items, fixed_difficulty, offsets)
    information = numerics.einsum("dmi,dmj->dij", information[..., None] * jacobian, jacobian)
    return value, gradient, information


def _ridge(items: Item, gradient: Array, counts: Array) -> Array:
    """Return what is added to the diagonal of each item's information.

    The tiny constants keep the ridge positive where the counts or the gradient are zero.
    """
    n_answers = counts.sum(axis=(1, 2))
    ridge = jnp.broadcast_to(_RIDGE * n_answers[:, None] + 1e-20, gradient.shape)
    if items.guessing is None:
        return ridge
    # Near zero, Q is linear in the floor. Its curvature in the floor's logit then equals its
    # gradient, which is a term that the Fisher information leaves out.
    return ridge.at[:, -1].set(jnp.abs(gradient[:, -1]) + 1e-30)


def _as_items(curves: _Curve, old: Item, free: Array) -> Item:
    """Convert intercepts back to difficulties. What is not ``free`` keeps its exact old value."""
    difficulty = numerics.divide(-curves.intercepts, curves.slope[:, None], old.difficulty)
    difficulty = jnp.where(free[:, 1 : 1 + difficulty.shape[1]], difficulty, old.difficulty)
    guessing = curves.guessing
    if guessing is not None and old.guessing is not None:
        guessing = jnp.where(free[:, -1], guessing, old.guessing)
    return Item(curves.slope, difficulty, guessing, old.exists)
