"""The forward-backward algorithm.

The forward pass filters: it finds each state's distribution given the steps so far, and the
likelihood. The backward pass smooths: it finds the distribution given the whole sequence, and the
expected transitions. `forward_backward` runs both, and a chain says how to take one step:
`LogChain` on the stable path, and `ScaledChain` on the fast path.

The recursions run over ``s`` segments of ``l`` steps side by side (see `Grid`). At one step, an
array has the states on its first axis and the segments on its last, ``(k, s)``. A segment may hold
several sequences, so a step that ``starts`` one takes ``initial`` in place of a transition.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.data.packing import PackedSequences
from emjax.core.family import Kernel
from emjax.core.types import Array, PyTree, Scalar
from emjax.models.common.components import Temperature, restrict_to_labels
from emjax.models.common.probabilities import underflow_floor
from emjax.models.hmm.segments import Grid, Transfer, join, log_divide

# Up to this many states, elementwise arithmetic that XLA fuses is faster than a matrix product.
_FUSED_STATES = 12


class Step(NamedTuple):
    """The input of the recursions at one step.

    Attributes:
        emission: ``(k, s)``, the observation's density in each state, in the chain's arithmetic.
        starts: ``(s,)``, 1.0 where the step is the first of a sequence, and otherwise 0.0.
        weights: ``(s,)``, how many times the step counts.
    """

    emission: Array
    starts: Array
    weights: Array


class StepCounts(NamedTuple):
    """One step's weighted terms of the sums that the backward pass accumulates.

    Attributes:
        initial: ``(k, s)``, the posterior where a sequence starts, and otherwise zero.
        transitions: ``(k, k, ...)``, terms whose sum a chain's `expected_transitions` completes.
        underflow_error: ``(s,)``, a bound on the likelihood's log_divide error from underflow.
    """

    initial: Array
    transitions: Array
    underflow_error: Array


class StatePosterior(NamedTuple):
    """The results of both passes. XLA drops the work for any field that a caller leaves unread.

    Attributes:
        log_likelihoods: ``(l, s)``, of each step given the earlier ones.
        log_filtered: ``(l, k, s)``, the state given the steps so far.
        responsibilities: ``(l, k, s)``, the state given the whole sequence, times the weight.
        initial: ``(k,)``, the expected number of sequences that start in each state.
        transitions: ``(k, k)``, the expected number of transitions from each state to each.
        valid: false if underflow may have changed these results by more than rounding.
    """

    log_likelihoods: Array
    log_filtered: Array
    responsibilities: Array
    initial: Array
    transitions: Array
    valid: Scalar


# One step, in two kinds of arithmetic.


class LogChain(NamedTuple):
    """The recursions in log space, which are right however improbable a state becomes.

    The backward message is the posterior itself, and needs no second look at the emissions:
    p(zₜ₋₁ | zₜ, all steps) ∝ filterₜ₋₁ · transition. With a ``temperature`` T, each path has its
    probability raised to the power 1/T, and T = 0 is Viterbi's algorithm.
    """

    initial: Array
    transition: Array
    temperature: Temperature = None

    def from_logs(self, logs: Array) -> Array:
        """Convert logarithms to this chain's arithmetic."""
        return logs

    def to_logs(self, values: Array) -> Array:
        """Convert values in this chain's arithmetic to logarithms."""
        return values

    def forward(self, previous: Array, step: Step) -> tuple[Array, Array]:
        """Update the ``previous`` filter, and find the step's likelihood given the earlier ones."""
        initial = numerics.safe_log(self.initial)[:, None]
        _, predicted = self._predecessors(previous)
        joint = jnp.where(step.starts > 0, initial, predicted) + step.emission
        _, total = numerics.softmax(joint, self.temperature)
        return log_divide(joint, total), total

    def last_message(self, filtered: Array, log_future: Array | float) -> Array:
        """The backward message at a last step, given the log-likelihood of what follows it."""
        posterior, total = numerics.softmax(filtered + log_future, self.temperature)
        return jnp.where(total == -jnp.inf, 0, posterior)

    def backward(
        self, posterior: Array, previous: Array, step: Step
    ) -> tuple[Array, Array, StepCounts]:
        """Take one step back, given this step's message and the ``previous`` step's filter.

        Returns:
            The previous step's message, this step's responsibilities, and this step's counts.
        """
        # p(zₜ₋₁, zₜ | all steps). No transition leads into the first step of a sequence.
        pairs = self._predecessors(previous)[0] * posterior * (1 - step.starts)
        earlier = step.starts * self.last_message(previous, 0) + pairs.sum(axis=1)
        # Normalise again, or rounding errors would accumulate along the sequence.
        earlier = numerics.divide(earlier, earlier.sum(axis=0))
        responsibilities = posterior * step.weights
        counts = StepCounts(responsibilities * step.starts, pairs * step.weights, 0 * step.weights)
        return earlier, responsibilities, counts

    def expected_transitions(self, total: Array) -> Array:
        """The expected transitions ``(k, k)``, given the sum of `StepCounts.transitions`."""
        return total

    def _predecessors(self, previous: Array) -> tuple[Array, Array]:
        """p(zₜ₋₁ | zₜ) ``(k, k, s)`` and log p(zₜ) ``(k, s)``, both given the steps before t."""
        transition = numerics.safe_log(self.transition)[..., None]
        return numerics.softmax(previous[:, None] + transition, self.temperature)


class ScaledChain(NamedTuple):
    """The recursions on probabilities that are rescaled at each step: fast, but they can underflow.

    The forward step adds a tiny floor to each state's probability. That more than makes up for
    whatever underflows, so the likelihood found is an upper bound. The backward step measures how
    much of the likelihood is due to the floor. If that is negligible, the bound is the likelihood.

    The methods mean what `LogChain`'s do. The backward message is the textbook's β, the likelihood
    of the later steps given the state, up to a factor.
    """

    initial: Array
    transition: Array
    temperature: None = None

    def from_logs(self, logs: Array) -> Array:
        return jnp.exp(logs)

    def to_logs(self, values: Array) -> Array:
        return jnp.log(values)

    def forward(self, previous: Array, step: Step) -> tuple[Array, Array]:
        joint = self._predict(previous, step) * step.emission + underflow_floor()
        total = _sum_states(joint)
        return joint * (1 / total), total

    def last_message(self, filtered: Array, log_future: Array) -> Array:
        return jnp.exp(log_future)

    def backward(self, beta: Array, previous: Array, step: Step) -> tuple[Array, Array, StepCounts]:
        predicted = self._predict(previous, step)
        # The likelihood of this step and all later ones, scaled so that its product with
        # ``predicted`` is the posterior.
        future = step.emission * beta
        scale = 1 / _sum_states(predicted * future)
        future = future * scale
        error = jnp.minimum(underflow_floor() * scale * _sum_states(beta), 1) * step.weights

        # The factor ``transition`` is the same at every step, so it is applied once, at the end.
        arrivals = future * ((1 - step.starts) * step.weights)
        if len(previous) <= _FUSED_STATES:
            transitions = previous[:, None] * arrivals
        else:
            transitions = numerics.matmul(previous, arrivals.T)[..., None]
        initial = self.initial[:, None] * future * (step.starts * step.weights)

        earlier = step.starts + (1 - step.starts) * _matmul_states(self.transition, future)
        return earlier, predicted * future * step.weights, StepCounts(initial, transitions, error)

    def expected_transitions(self, total: Array) -> Array:
        return total * self.transition

    def _predict(self, previous: Array, step: Step) -> Array:
        """The state's distribution given only the earlier steps."""
        moved = _matmul_states(self.transition.T, previous)
        return step.starts * self.initial[:, None] + (1 - step.starts) * moved


Chain = LogChain | ScaledChain


def _matmul_states(matrix: Array, vectors: Array) -> Array:
    """``matrix @ vectors``, in the form that is fastest for this number of states."""
    if len(vectors) > _FUSED_STATES:
        return numerics.matmul(matrix, vectors)
    return numerics.fused_sum(matrix[:, j, None] * v for j, v in enumerate(vectors))


def _sum_states(vectors: Array) -> Array:
    """``vectors.sum(axis=0)``, in the form that is fastest for this number of states."""
    fused = len(vectors) <= _FUSED_STATES
    return numerics.fused_sum(vectors) if fused else vectors.sum(axis=0)


# Whole sequences.


def infer(
    kernel: Kernel, chain: Chain, packed: PackedSequences
) -> tuple[Grid, Rows, StatePosterior]:
    """Cut the sequences into segments, evaluate the emissions, and run `forward_backward`.

    Returns:
        The grid of segments, the steps as rows in the grid's order, and the posterior.
    """
    b, t = packed.starts.shape
    k = len(chain.initial)
    # With a temperature, nothing is cut: two segments could break a tie between best paths in
    # different ways.
    grid = Grid.choose(b, t, k) if chain.temperature is None else Grid(b, t)
    weights = grid.fold(packed.step_weights, 0)
    steps = jax.tree.map(grid.fold, packed.steps).replace(weights=weights)
    rows = jax.tree.map(lambda leaf: leaf.reshape(weights.size, *leaf.shape[2:]), steps)
    log_densities = restrict_to_labels(kernel.log_densities(rows), rows)
    log_densities = jnp.where(rows.weights > 0, log_densities, 0).reshape(k, *grid.shape)
    starts = grid.fold(packed.starts, True)
    return grid, rows, forward_backward(chain, grid, log_densities, starts, weights)


def forward_backward(
    chain: Chain, grid: Grid, log_densities: Array, starts: Array, weights: Array
) -> StatePosterior:
    """Infer the states from ``log_densities (k, l, s)``, ``starts`` and ``weights (l, s)``."""
    # Divide each step's densities by their largest, so that they cannot all underflow.
    peak = lax.stop_gradient(log_densities.max(axis=0))
    peak = jnp.where(peak == -jnp.inf, 0, peak)
    emission = chain.from_logs(log_densities - peak).swapaxes(0, 1)
    steps = Step(emission, starts.astype(emission.dtype), weights)

    # What each segment needs from its neighbours. An uncut slot has none, and needs nothing.
    log_filter_before = log_future = jnp.zeros_like(steps.emission[0])
    if grid.cuts > 1:
        log_filter_before, log_future = join(_transfers(chain, steps), grid)

    def forward(previous: Array, step: Step) -> tuple[Array, tuple[Array, Array]]:
        filtered, likelihood = chain.forward(previous, step)
        return filtered, (previous, likelihood)

    def backward(
        carry: tuple[Array, StepCounts], inputs: tuple[Array, Step]
    ) -> tuple[tuple[Array, StepCounts], Array]:
        message, sums = carry
        message, responsibilities, counts = chain.backward(message, *inputs)
        return (message, jax.tree.map(jnp.add, sums, counts)), responsibilities

    last, (previous, likelihoods) = _scan(forward, chain.from_logs(log_filter_before), steps)

    message = chain.last_message(last, log_future)
    one_step = jax.tree.map(lambda leaf: leaf[0], steps)
    _, _, count_shapes = jax.eval_shape(chain.backward, message, last, one_step)
    carry = message, jax.tree.map(jnp.zeros_like, count_shapes)
    (_, sums), responsibilities = _scan(backward, carry, (previous, steps), reverse=True)
    total = StepCounts(*(leaf.sum(axis=-1) for leaf in sums))
    return StatePosterior(
        log_likelihoods=peak + chain.to_logs(likelihoods),
        log_filtered=chain.to_logs(jnp.concatenate([previous[1:], last[None]])),
        responsibilities=responsibilities,
        initial=total.initial,
        transitions=chain.expected_transitions(total.transitions),
        valid=total.underflow_error <= numerics.epsilon() * weights.max(),
    )


def _transfers(chain: Chain, steps: Step) -> Transfer:
    """Find each segment's `Transfer`, by filtering it once from each possible earlier state."""

    def forward(previous: Array, step: Step) -> tuple[Array, Array]:
        return jax.vmap(chain.forward, (0, None))(previous, step)

    zeros = jnp.zeros_like(steps.emission[0])
    certain = jnp.where(jnp.eye(len(zeros), dtype=bool)[..., None], zeros, -jnp.inf)
    last, likelihoods = _scan(forward, chain.from_logs(certain), steps)
    # Once a new sequence has started, the steps say nothing about the state before the segment.
    restarted = jnp.cumsum(steps.starts, axis=0) > 0
    log_likelihood = jnp.where(restarted[:, None], 0, chain.to_logs(likelihoods)).sum(axis=0)
    log_likelihood = log_divide(log_likelihood, lax.stop_gradient(log_likelihood.max(axis=0)))
    return Transfer(log_likelihood, chain.to_logs(last), restarted[-1])


def _scan(
    step: Callable[..., PyTree], start: PyTree, inputs: PyTree, reverse: bool = False
) -> PyTree:
    """``lax.scan`` that fetches each input one step early.

    XLA otherwise fuses the fetch into the arithmetic, and then fails to vectorise it on the CPU.
    """

    def early(carry: tuple[PyTree, PyTree], following: PyTree) -> tuple[PyTree, PyTree]:
        state, outputs = step(*carry)
        return (state, following), outputs

    first = jax.tree.map(lambda leaf: leaf[-1 if reverse else 0], inputs)
    rest = jax.tree.map(lambda leaf: jnp.roll(leaf, 1 if reverse else -1, axis=0), inputs)
    (end, _), outputs = lax.scan(early, (start, first), rest, reverse=reverse)
    return end, outputs
