"""A smoother for slots that each hold one sequence without missing cells, and then padding.

The filter's gains do not depend on the observed values. For such data they are the same in every
slot, and soon the same at every step. So they are computed once, for a transient of the first
steps, and the last of them serve all later steps. The notation is that of `kalman`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.numerics import linalg, matmul
from emjax.core.types import Array
from emjax.models.state_space import kalman, matrices
from emjax.models.state_space.kalman import Positions, Smoothed, Steps, System
from emjax.models.state_space.statistics import sandwich

# The gains get this share of the steps to reach their steady state, so that the transient stays a
# small part of the work. Most models need fewer steps than the lower limit. The upper limit bounds
# the memory that the gains take.
_STEPS_PER_TRANSIENT_STEP = 12
_SHORTEST_TRANSIENT = 128
_LONGEST_TRANSIENT = 2048
# Covariances have converged if they changed by less than eps to this power over the last third of
# their steps. Convergence is geometric, so what is left is then about eps to the power 0.9.
_CONVERGED_POWER = 0.6
# The gains are not updated any further once they pass that test with this stricter power. It is
# first applied after this many steps, since over fewer a slow change would go unseen.
_SETTLED_POWER = 0.8
_FEWEST_STEPS = 16


class Gains(NamedTuple):
    """The gains of one step, or of many along a leading axis. There are ``k = 3 s + d`` unknowns.

    Attributes:
        predicted_cov: ``(s, s)``, L Lᵀ.
        whitener: ``(d, d)``, turns the prediction error into white noise.
        log_normaliser: the log density of a prediction error of zero.
        kalman_gain: ``(s, d)``, how the prediction error moves the next state's mean.
        error: ``(k, d)``, how it moves the means of the unknowns.
        future: ``(k, s)``, as in `kalman.Decomposition`.
        rest_cov: ``(k, k)``, the covariance of that decomposition's rest.
    """

    predicted_cov: Array
    whitener: Array
    log_normaliser: Array
    kalman_gain: Array
    error: Array
    future: Array
    rest_cov: Array

    def covariance(self, weight: Array | float, next_cov: Array, own: slice = slice(None)) -> Array:
        """Return ``weight`` times the covariance of some unknowns, given the same of the next ξ."""
        return weight * self.rest_cov[..., own, own] + sandwich(self.future[..., own, :], next_cov)


def smooth(system: System, steps: Steps) -> tuple[Smoothed, Array]:
    """Smooth with shared gains, and tell whether the data qualifies and the gains converged."""
    weights, continues = steps.weights, steps.continues
    t, s = weights.shape[1], len(system.initial)
    valid = ~jnp.isnan(steps.values).any() & ~(~steps.follows & (weights > 0))[:, 1:].any()

    n = _transient_length(t)
    transient = _transient_gains(system, n)
    steady = _at(transient, -1)
    stages = [(transient, slice(n)), (steady, slice(n, t))] if n < t else [(transient, slice(t))]
    log_densities, means = jax.vmap(lambda slot: _smooth_means(system, stages, slot))(steps)

    # The covariances do not depend on the values, so they are summed over the slots at once.
    next_cov, steady_sums = jnp.zeros((s, s), weights.dtype), jnp.zeros((), weights.dtype)
    if n < t:
        next_cov, steady_sums, converged = _steady_covs(steady, weights[:, n:], continues[:, n:], n)
        valid &= converged & _gains_agree(steady, _at(transient, 2 * n // 3), _CONVERGED_POWER)
    continuing, ending = ((weights * flag).sum(axis=0)[:n] for flag in (continues, ~continues))
    of_first, transient_sums = _transient_covs(transient, continuing, ending, next_cov)
    of_continuing, of_ending = transient_sums + steady_sums
    _, moved, seen = Positions.of(s).of_regressions
    summed_covs = of_first, of_continuing[moved, moved], (of_continuing + of_ending)[seen, seen]
    return Smoothed(log_densities, means, summed_covs), valid


# The gains.


def _transient_length(t: int) -> int:
    """Return for how many of ``t`` steps to keep gains: all, unless that saves over half."""
    n = min(max(t // _STEPS_PER_TRANSIENT_STEP, _SHORTEST_TRANSIENT), _LONGEST_TRANSIENT)
    return n if t > 2 * n else t


def _transient_gains(system: System, n: int) -> Gains:
    """Return the gains of the first ``n`` steps. Once they have settled, the rest are copies."""
    d, s, _ = system.observation.shape

    @jax.jit  # It is then traced only once, although its shapes are needed first.
    def step(root: Array) -> tuple[Array, Gains]:
        # Each cell of the prediction error gets a column of means, and those are then the gains.
        state, unit_errors = matrices.pad(root, right=d), -matrices.identity(d)
        observation = system.observation, system.observation_root, unit_errors
        update = kalman.observe(state, *observation, track_normals=True)
        state, unknowns = kalman.move(update, system.transition, system.transition_root)
        assert unknowns is not None
        parts = [matrices.square(root), update.errors, update.log_normaliser(), state[:, s:]]
        parts += unknowns.mean, unknowns.future, matrices.square(unknowns.rest)
        return state[:, :s], Gains(*(part[..., 0] for part in parts))

    # Restarts share the loop, but each keeps the step at which its own gains settled.
    def extend(carry: tuple[Array, Array, Array, Gains]) -> tuple[Array, Array, Array, Gains]:
        i, settled_at, root, table = carry
        root, gains = step(root)
        settled = (i >= _FEWEST_STEPS) & _gains_agree(gains, _at(table, 2 * i // 3), _SETTLED_POWER)
        table = jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, i, 0), table, gains
        )
        return i + 1, jnp.where(settled, jnp.minimum(i, settled_at), settled_at), root, table

    root = system.initial[:, :s]
    shapes = jax.eval_shape(step, root)[1]
    table = jax.tree.map(lambda leaf: jnp.zeros((n, *leaf.shape), leaf.dtype), shapes)
    start = jnp.int32(0), jnp.int32(n - 1), root, table
    _, last, _, table = lax.while_loop(lambda c: numerics.anywhere(c[0] <= c[1]), extend, start)
    return _at(table, jnp.minimum(jnp.arange(n), last))


def _at(gains: Gains, index: Array | int) -> Gains:
    return jax.tree.map(lambda leaf: leaf[index], gains)


def _gains_agree(last: Gains, earlier: Gains, power: float) -> Array:
    """Tell whether the covariances of the state and of the prediction error have converged."""
    # The error's covariance is tested through the geometric mean of its d standard deviations.
    change = jnp.abs(last.log_normaliser - earlier.log_normaliser) / last.whitener.shape[-1]
    errors_agree = change <= numerics.epsilon() ** power
    return errors_agree & _covs_agree(last.predicted_cov, earlier.predicted_cov, power)


def _covs_agree(last: Array, earlier: Array, power: float) -> Array:
    deviations = jnp.sqrt(linalg.diagonal(last))
    tolerance = numerics.epsilon() ** power * jnp.outer(deviations, deviations)
    return (jnp.abs(last - earlier) <= tolerance).all()


# The means. Gains without an axis of steps are those of the steady state.


def _smooth_means(
    system: System, stages: list[tuple[Gains, slice]], slot: Steps
) -> tuple[Array, Array]:
    """Return one slot's log densities and smoothed means. A stage is some gains and their steps."""
    transition, observation = system.transition[..., 0], system.observation[..., 0]
    s = len(transition)
    xi = Positions.of(s).whitened_state

    mean, filtered, log_densities = system.initial[:, s, 0], [], []
    for gains, own in stages:
        values = slot.values[own]
        closed_loop = transition - linalg.product(gains.kalman_gain, observation)
        added = _apply(gains.kalman_gain, values)
        if slot.drift is not None:
            added += jnp.roll(slot.drift, -1, axis=0)[own]
        mean, states = _linear_recurrence(closed_loop, mean, added)
        errors = values - _apply(observation, states)
        log_densities.append(
            gains.log_normaliser - (_apply(gains.whitener, errors) ** 2).sum(1) / 2
        )
        # Of the four unknowns, only x has a mean given the past that is not zero.
        means = _apply(gains.error, errors)
        filtered.append(means + jnp.pad(states, [(0, 0), (s, means.shape[1] - 2 * s)]))

    # The backward pass carries the smoothed mean of the next step's ξ. It is zero in the padding.
    next_mean, smoothed = jnp.zeros_like(mean), []
    for (gains, own), means in zip(stages[::-1], filtered[::-1], strict=True):
        added = jnp.where(slot.follows[own, None], means[:, xi], 0)
        future = gains.future[xi] if gains.future.ndim == 2 else gains.future[::-1, xi]
        next_mean, next_means = _linear_recurrence(future, next_mean, added[::-1])
        smoothed.append(means + _apply(gains.future, next_means[::-1]))
    return jnp.concatenate(log_densities), jnp.concatenate(smoothed[::-1])


def _linear_recurrence(matrix: Array, first: Array, inputs: Array) -> tuple[Array, Array]:
    """Solve xₜ₊₁ = matrix xₜ + inputsₜ. Return the x after the last input, and those before each.

    With one ``matrix`` for all ``t`` steps, this takes about 3 √t sequential steps. The steps are
    cut into blocks that run side by side. A first run from zero shows what each block adds to the
    state. A run from block to block then gives each block's true starting state, and a last run
    from those states gives the solution.
    """
    if matrix.ndim == 3:
        return lax.scan(lambda x, own: (_matvec(own[0], x) + own[1], x), first, (matrix, inputs))

    def run(matrix: Array, start: Array, inputs: Array) -> tuple[Array, Array]:
        return lax.scan(lambda x, added: (linalg.product(matrix, x) + added, x), start, inputs)

    t, s = inputs.shape
    length = 2 ** (t.bit_length() // 2)
    padded = jnp.pad(inputs, [(0, length - t % length), (0, 0)])
    blocks = padded.reshape(-1, length, s).transpose(1, 2, 0)
    # The power of `matrix` that carries a state across a whole block, by repeated squaring.
    across_block = lax.fori_loop(0, length.bit_length() - 1, lambda _, a: matmul(a, a), matrix)

    added_by_block, _ = run(matrix, jnp.zeros_like(blocks[0]), blocks)
    _, starts = run(across_block, first[:, None], added_by_block.T[..., None])
    states = run(matrix, starts[..., 0].T, blocks)[1].transpose(2, 0, 1).reshape(-1, s)
    return states[t], states[:t]


def _apply(gain: Array, vectors: Array) -> Array:
    """Multiply each step's vector by that step's gain, or by the one steady-state gain."""
    return linalg.product(vectors, gain.T) if gain.ndim == 2 else _matvec(gain, vectors)


def _matvec(matrix: Array, vector: Array) -> Array:
    return linalg.product(matrix, vector[..., None])[..., 0]


# The covariances. Nothing is observed after a sequence ends, so the next ξ is standard normal.


def _transient_covs(
    gains: Gains, continuing: Array, ending: Array, next_cov: Array
) -> tuple[Array, Array]:
    """Run the smoother for the covariances, summed over all sequences.

    Args:
        gains: of each step.
        continuing: ``(t,)``, the total weight of the sequences that go on after each step.
        ending: ``(t,)``, the total weight of the sequences that end with each step.
        next_cov: ``(s, s)``, the summed covariance of the ξ that follows the last step.

    Returns:
        The summed covariance of the first ξ. Also that of the unknowns ``(2, k, k)``, summed over
        the steps after which a sequence goes on, and over those with which it ends.
    """
    s = len(next_cov)
    xi, identity = Positions.of(s).whitened_state, jnp.eye(s, dtype=next_cov.dtype)

    def step(next_cov: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        future, rest_cov, continuing, ending = inputs
        cov = (continuing + ending) * rest_cov + sandwich(future, next_cov + ending * identity)
        return cov, next_cov

    inputs = gains.future[:, xi], gains.rest_cov[:, xi, xi], continuing, ending
    of_first, next_covs = lax.scan(step, next_cov, inputs, reverse=True)
    next_covs = jnp.stack([next_covs, ending[:, None, None] * identity])
    sums = numerics.einsum("ct,tij->cij", jnp.stack([continuing, ending]), gains.rest_cov)
    spread = linalg.product(gains.future, next_covs)
    return of_first, sums + numerics.einsum("ctis,tjs->cij", spread, gains.future)


def _steady_covs(
    steady: Gains, weights: Array, continues: Array, horizon: int
) -> tuple[Array, Array, Array]:
    """Sum the smoothed covariances over steps ``(b, t)`` that all have the gains ``steady``.

    A smoothed covariance then depends only on how many steps follow, and is taken to be constant
    once more than ``horizon`` do. So it is tabulated, and each entry weighted by its steps.

    Returns:
        The two results of `_transient_covs` for these steps, and whether the table converged.
    """
    s = len(steady.predicted_cov)
    xi, identity = Positions.of(s).whitened_state, jnp.eye(s, dtype=weights.dtype)

    def step_back(next_cov: Array, _: None) -> tuple[Array, Array]:
        return steady.covariance(1.0, next_cov, xi), next_cov

    # table[r] is the covariance of the next ξ at a step that r more steps follow.
    _, table = lax.scan(step_back, identity, length=horizon + 1)
    following = jnp.maximum(continues.sum(axis=1, keepdims=True) - jnp.arange(weights.shape[1]), 0)
    # The many steps beyond the horizon have a sum of their own, since a scatter adds its terms one
    # by one and would lose digits.
    within = jnp.zeros(horizon, weights.dtype).at[following].add(weights, mode="drop")
    counts = jnp.append(within, jnp.where(following >= horizon, weights, 0).sum())

    first_covs = table[jnp.minimum(following[:, 0] + 1, horizon)]
    of_first = numerics.einsum("b,bij->ij", weights[:, 0], first_covs)
    totals = jnp.stack([counts[1:].sum(), counts[0]])[:, None, None]
    next_covs = numerics.einsum("r,rij->ij", counts[1:], table[1:]), counts[0] * identity
    converged = _covs_agree(table[-1], table[2 * horizon // 3], _CONVERGED_POWER)
    return of_first, steady.covariance(totals, jnp.stack(next_covs)), converged
