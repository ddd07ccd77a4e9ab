"""Runs the Kalman smoother on packed sequences: step by step, or parallel in time.

For the second, time is cut into segments that run side by side. A segment needs the predicted state
at its start, and what the later observations say of the state after its end. Filtering each segment
from an unknown state gives its `Transfer`. Transfers compose associatively, so both are found
exactly in a logarithmic number of rounds. The ordinary filter and smoother then do the rest.

See Särkkä and García-Fernández (2021), Temporal parallelization of Bayesian smoothers, IEEE
Transactions on Automatic Control; and for square roots Yaghoobi, Corenflos, Hassan and Särkkä
(2022), Parallel square-root statistical linear regression for inference in nonlinear state space
models.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.runtime import device, settings
from emjax.core.types import Array, PyTree
from emjax.models.state_space import kalman, matrices
from emjax.models.state_space.kalman import Smoothed, Steps, System
from emjax.models.state_space.matrices import above, identity, pad

T = TypeVar("T")

# A round of the join takes about as many kernels as a step, so on an accelerator short segments
# need the fewest launches. Shorter ones would spend most of their arithmetic on the join.
_SEGMENT_STEPS_ON_ACCELERATOR = 8
# Slots of up to this many steps are too short to repay the join.
_LONGEST_UNCUT = 32
# This many segments fill a CPU's vector registers, and their matrices still fit in its cache.
_SEGMENTS_ON_CPU = 32
# On fewer steps than this, a whole fit on a CPU saves less time than segments take to compile.
_FEWEST_STEPS_ON_CPU = 1500
# A transfer may multiply its unknown state by up to eps to this power. Composing two such transfers
# then loses at most half of the digits, as a diffuse start does.
_GROWTH_POWER = -0.25


def with_derivatives_of(plain: Callable[..., T], fast: Callable[..., T]) -> Callable[..., T]:
    """Return ``fast`` with the derivatives of ``plain``, which computes the same in another way.

    Parallel and collapsed filters take the square root of the information that observations hold of
    the state. That root has no derivative where the information is singular, as it is in a gap.
    """
    function = jax.custom_jvp(fast)
    function.defjvp(settings.derivative_rule(functools.partial(jax.jvp, plain)))
    return function


def smooth(system: System, steps: Steps) -> Smoothed:
    """Smooth any sequences: step by step on a CPU, and parallel in time on an accelerator."""
    if device.is_cpu() or steps.follows.shape[1] <= _LONGEST_UNCUT:
        return smooth_in_sequence(system, steps)

    def in_parallel(system: System, steps: Steps) -> Smoothed:
        return _smooth_on_grid(system, steps, Grid.choose(steps), repair=True)[0]

    return with_derivatives_of(smooth_in_sequence, in_parallel)(system, steps)


def smooth_in_sequence(system: System, steps: Steps) -> Smoothed:
    """Smooth each slot one step after another."""

    def of_slot(steps: Steps) -> Smoothed:
        steps = jax.tree.map(lambda leaf: leaf[..., None], steps)
        smoothed = kalman.smooth(system, steps, system.initial, None)
        return jax.tree.map(lambda leaf: leaf[..., 0], smoothed)

    smoothed = jax.vmap(of_slot)(steps)
    return smoothed._replace(summed_covs=tuple(covs.sum(axis=0) for covs in smoothed.summed_covs))


def smooth_in_segments(system: System, steps: Steps) -> tuple[Smoothed, Array]:
    """Smooth as fast as this device can, and tell whether the result can be trusted."""
    # The rows of wide matrices are long enough to fill the vector registers by themselves.
    is_wide = 2 * len(system.initial) + steps.values.shape[2] > matrices.MOST_FUSED_TERMS
    if device.is_cpu() and (is_wide or steps.follows.size < _FEWEST_STEPS_ON_CPU):
        return smooth_in_sequence(system, steps), jnp.array(True)
    return _smooth_on_grid(system, steps, Grid.choose(steps), repair=False)


class Grid(NamedTuple):
    """A way to cut each of ``b`` slots of ``t`` steps into ``cuts`` segments of `length` steps."""

    b: int
    t: int
    cuts: int

    @classmethod
    def choose(cls, steps: Steps) -> "Grid":
        """Choose the grid for this device."""
        b, t = steps.follows.shape
        if t <= _LONGEST_UNCUT:
            return cls(b, t, 1)
        most = math.ceil(t / _SEGMENT_STEPS_ON_ACCELERATOR)
        return cls(b, t, min(max(_SEGMENTS_ON_CPU // b, 1), most) if device.is_cpu() else most)

    @property
    def length(self) -> int:
        """The number of steps in a segment."""
        return math.ceil(self.t / self.cuts)

    def fold(self, array: Array) -> Array:
        """Rearrange ``(b, t, ...)`` as ``(length, ..., b cuts)``.

        The padding is zero, which in `Steps` makes each a sequence of its own without weight.
        """
        widths = [(0, 0), (0, self.length * self.cuts - self.t)] + [(0, 0)] * (array.ndim - 2)
        segments = jnp.pad(array, widths).reshape(-1, self.length, *array.shape[2:])
        return jnp.moveaxis(segments, 0, -1)

    def unfold(self, array: Array) -> Array:
        """Undo `fold`."""
        return jnp.moveaxis(array, -1, 0).reshape(self.b, -1, *array.shape[1:-1])[:, : self.t]


def _smooth_on_grid(
    system: System, steps: Steps, grid: Grid, *, repair: bool
) -> tuple[Smoothed, Array]:
    """Smooth the segments of ``grid`` side by side, and tell whether their join was accurate.

    With ``repair``, a join that was not is done again step by step.
    """
    steps = jax.tree.map(grid.fold, steps)
    if grid.cuts == 1:
        first = jnp.broadcast_to(system.initial, (*system.initial.shape[:2], grid.b))
        evidence, accurate = None, jnp.array(True)
    else:
        ends, beginnings, accurate = _join(system, steps, grid)
        if repair:
            repaired = _join_step_by_step(system, steps, grid, numerics.anywhere(~accurate))
            ends, beginnings = numerics.select(accurate, (ends, beginnings), repaired)
        # Each slot begins with a new sequence, which ignores its neighbour across the cut.
        first, evidence = jnp.roll(ends, 1, axis=2), jnp.roll(beginnings, -1, axis=2)
    smoothed = kalman.smooth(system, steps, first, evidence)
    summed_covs = tuple(covs.sum(axis=2) for covs in smoothed.summed_covs)
    by_step = jax.tree.map(grid.unfold, smoothed._replace(summed_covs=()))
    return by_step._replace(summed_covs=summed_covs), accurate


class Transfer(NamedTuple):
    """The effect of a stretch of steps, as a function of the unknown state x at its start.

    Attributes:
        state: ``(s, 2 s + 1, n)``, [L | A | a]. Given x and the stretch's observations, the state
            after it has the mean A x + a and the covariance L Lᵀ.
        evidence: ``(s, s + 1, n)``, [H | h]. Those observations say as much of x as does the one
            observation that H x + h + standard normal noise is zero.

    A and H stop depending on x where a new sequence starts, so that needs no special case.
    """

    state: Array
    evidence: Array

    def then(self, later: "Transfer") -> "Transfer":
        """Return the transfer of this stretch followed by a ``later`` one."""
        s = len(self.state)
        update = _observe_evidence(self.state, later.evidence)
        state, _ = kalman.move(update, later.state[:, s:-1], later.state[:, :s])
        state += pad(later.state[:, -1:], left=2 * s)
        return Transfer(state, _compress(above(self.evidence, update.errors)))


def _join(system: System, steps: Steps, grid: Grid) -> tuple[Array, Array, Array]:
    """Find what crosses the cuts, in a logarithmic number of rounds.

    Returns:
        The predicted state after each segment; the evidence that each segment and all later ones
        hold of its first state; and whether these are accurate.
    """
    s, n, variances = len(system.initial), grid.b * grid.cuts, _noise_variances(system)

    def step(carry: tuple[Array, Array], step: Steps) -> tuple[tuple[Array, Array], Array]:
        state, update, _ = kalman.filter_step(system, carry[0], step)
        return (state, carry[1] | _has_grown(state, variances)), update.errors

    (state, grown), errors = lax.scan(
        step, (_unknown_state(s, n), jnp.zeros((s, s, n), bool)), steps
    )
    transfers = Transfer(state, _compress(lax.collapse(errors, 0, 2)))

    # After round r, each transfer covers the 2^(r + 1) segments that end with its own. They are
    # counted in a circle, which does no harm, since nothing crosses the start of a slot.
    def double(r: Array, carry: tuple[Transfer, Array]) -> tuple[Transfer, Array]:
        earlier = jax.tree.map(lambda leaf: jnp.roll(leaf, 1 << r, axis=2), carry[0])
        joined = earlier.then(carry[0])
        return joined, carry[1] | _has_grown(joined.state, variances)

    rounds = (grid.cuts - 1).bit_length()
    transfers, grown = lax.fori_loop(0, rounds, double, (transfers, grown))
    beginnings = jnp.roll(transfers.evidence, 1 - 2**rounds, axis=2)
    return _known_part(transfers.state), beginnings, ~grown.any()


def _has_grown(state: Array, least_variances: Array) -> Array:
    """Mark the entries ``(s, s, n)`` of each transfer's A that are too large to compose accurately.

    A filter that is told the state exactly may be unstable where the ordinary one is not. That
    takes almost no noise, and an explosive transition or a non-invertible moving average.

    Each entry of the state is measured in its own standard deviations, so that neither its units
    nor the steady growth of a trend count. ``least_variances`` gives a size to an entry that the
    observations reveal exactly.
    """
    s = len(state)
    variances = least_variances + numerics.fused_sum(jnp.unstack(state[:, :s] ** 2, axis=1))
    most_growth = numerics.epsilon() ** _GROWTH_POWER
    return state[:, s:-1] ** 2 * variances > most_growth**2 * variances[:, None]


def _noise_variances(system: System) -> Array:
    """Return the variances ``(s, 1)`` that ``s`` steps of noise add: enough to reach each entry."""

    def step(root: Array, _: None) -> tuple[Array, Array]:
        return matrices.product(system.transition, root), root

    roots = lax.scan(step, system.transition_root, length=len(system.transition))[1]
    return (roots**2).sum(axis=(0, 2))


def _join_step_by_step(
    system: System, steps: Steps, grid: Grid, needed: Array
) -> tuple[Array, Array]:
    """Find the same as `_join` with one filter forwards and one backwards, if it is ``needed``."""
    s, total = len(system.initial), grid.length * grid.cuts

    def step_of_each_slot(i: Array) -> Steps:
        def pick(leaf: Array) -> Array:
            by_slot = leaf.reshape(*leaf.shape[:-1], grid.b, grid.cuts)
            return by_slot[i % grid.length][..., i // grid.length]

        return jax.tree.map(pick, steps)

    def advance(i: Array, carry: PyTree) -> PyTree:
        (state, evidence), (ends, beginnings) = carry
        j = total - 1 - i
        state = kalman.filter_step(system, state, step_of_each_slot(i))[0]
        moved, own, _ = kalman.filter_step(system, _unknown_state(s, grid.b), step_of_each_slot(j))
        evidence = _compress(above(own.errors, _observe_evidence(moved, evidence).errors))
        # Every step writes to its segment's entry, and the last one to do so is at the cut.
        ends = ends.at[..., i // grid.length].set(state)
        beginnings = beginnings.at[..., j // grid.length].set(evidence)
        return (state, evidence), (ends, beginnings)

    zeros = jnp.zeros((s, s + 1, grid.b, grid.cuts), system.initial.dtype)
    nothing = (zeros[..., 0], zeros[..., 0]), (zeros, zeros)
    ends, beginnings = lax.fori_loop(0, jnp.where(needed, total, 0), advance, nothing)[1]
    return lax.collapse(ends, 2), lax.collapse(beginnings, 2)


def _unknown_state(s: int, n: int) -> Array:
    """Return the `Transfer.state` of no steps, which is x itself."""
    return jnp.broadcast_to(pad(identity(s), left=s, right=1), (s, 2 * s + 1, n))


def _known_part(state: Array) -> Array:
    """Return [L | a] of a `Transfer.state` that no longer depends on x."""
    return matrices.beside(state[:, : len(state)], state[:, -1:])


def _observe_evidence(state: Array, evidence: Array) -> kalman.Update:
    s = len(state)
    return kalman.observe(state, evidence[:, :s], identity(s), evidence[:, s:])


def _compress(evidence: Array) -> Array:
    """Reduce any number of rows [H | h] to ``s`` rows that say the same of the state."""
    count, s = len(evidence), evidence.shape[1] - 1
    # An observation with almost no noise gives a row that dwarfs the others, hence the second pass.
    found = matrices.gram_schmidt(matrices.transpose(evidence), s, count, passes=2)
    upper = jnp.triu(jnp.ones((s, s + 1), bool))[..., None]
    return jnp.where(upper, matrices.transpose(found.coefficients), 0)
