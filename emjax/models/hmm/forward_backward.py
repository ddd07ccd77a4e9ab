"""The forward-backward algorithm.

The forward pass filters: it finds each state's distribution given the steps so far, and the
likelihood. The backward pass smooths: it finds the distribution given the whole sequence, and the
expected transitions. A `Chain` says how to take one step, and a `Grid` cuts the sequences into
``s`` segments of ``l`` steps, which both passes scan side by side.
"""

import functools
import math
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
from emjax.models.common.components import restrict_to_labels
from emjax.models.hmm.chains import Chain, Step, peak_of
from emjax.models.hmm.paths import backtrack
from emjax.models.hmm.segments import Grid, Transfer, join

# The expected transitions are summed this many steps at a time. A longer sum would grow so large
# that float32 rounds its small terms away.
_STEPS_PER_SUM = 1024


class ForwardPass(NamedTuple):
    """The results of the forward pass. XLA drops the work for any that a caller leaves unread.

    Attributes:
        chain: the arithmetic that the steps, joints and filters are in.
        grid: the segments.
        steps: all steps, with an axis ``l`` in front of whatever differs between them.
        joints: ``(l, k, s)``, the joint of the step before each step.
        last_joint: ``(k, s)``, the joint of each segment's last step.
        filters: ``(l, k, s)``, the filter before each step.
        last_filter: ``(k, s)``, the filter after each segment's last step.
        log_likelihoods: ``(l, s)``, of each step given the earlier ones.
        log_future: ``(k, s)``, the log-likelihood of the steps after a segment, given its last
            state, up to a constant.
    """

    chain: Chain
    grid: Grid
    steps: Step
    joints: Array
    last_joint: Array
    filters: Array
    last_filter: Array
    log_likelihoods: Array
    log_future: Array

    def total_log_likelihood(self) -> Scalar:
        """The weighted sum of `log_likelihoods`."""
        weights = self.steps.weights
        return jnp.where(weights > 0, weights * self.log_likelihoods, 0).sum()

    def filtered(self) -> Array:
        """Each state's probability given the steps so far, ``(b, t, k)``."""
        after_each_step = jnp.concatenate([self.filters[1:], self.last_filter[None]])
        return jnp.exp(self.chain.to_logs(self.grid.unfold(after_each_step)))


class StatePosterior(NamedTuple):
    """The results of the backward pass, all times the steps' weights.

    Attributes:
        responsibilities: ``(k, l, s)``, the state given the whole sequence.
        initial: ``(k,)``, the expected number of sequences that start in each state.
        transitions: the expected number of transitions from each state to each. Like the chain's
            ``transition``, this is ``(k, k)`` for all steps together or ``(b, t, k, k)`` for each.
        valid: false if underflow may have changed either pass's results by more than rounding.
    """

    responsibilities: Array
    initial: Array
    transitions: Array
    valid: Scalar


class _Backward(NamedTuple):
    """What the backward pass carries: one step's message and joint, and the counts so far."""

    message: Array
    joint: Array
    responsibilities: Array
    transitions: Array
    underflow_error: Array


def filter_sequences(
    kernel: Kernel, chain: Chain, packed: PackedSequences
) -> tuple[Rows, ForwardPass]:
    """Cut the sequences into segments, evaluate the emissions, and run the `forward_pass`.

    Returns:
        The steps as rows in the grid's order, and the forward pass.
    """
    b, t = packed.starts.shape
    k = len(chain.initial)
    grid = Grid.choose(b, t, k, tempered=chain.temperature is not None)
    weights = grid.fold(packed.step_weights, 0)
    steps = jax.tree.map(grid.fold, packed.steps).replace(weights=weights)
    rows = jax.tree.map(lambda leaf: leaf.reshape(weights.size, *leaf.shape[2:]), steps)
    log_densities = restrict_to_labels(kernel.log_densities(rows), rows).reshape(k, *grid.shape)
    return rows, forward_pass(chain, grid, log_densities, grid.fold(packed.starts, True), weights)


def forward_pass(
    chain: Chain, grid: Grid, log_densities: Array, starts: Array, weights: Array
) -> ForwardPass:
    """Filter the states, given ``log_densities (k, l, s)``, ``starts`` and ``weights (l, s)``."""
    # Divide each step's densities by their largest, so that they cannot all underflow.
    log_densities = jnp.where(weights > 0, log_densities, 0)
    peak = peak_of(log_densities)
    transition = chain.converted_transition()
    if transition.ndim > 2:
        transition = jnp.moveaxis(grid.fold(transition), 1, -1)
    steps = Step(
        initial=chain.from_probabilities(chain.initial)[:, None],
        transition=transition,
        transposed=transition.T if transition.ndim == 2 else transition.swapaxes(1, 2),
        emission=chain.from_logs((log_densities - peak).swapaxes(0, 1)),
        starts=starts.astype(peak.dtype),
        weights=weights,
    )

    # What each segment needs from its neighbours. An uncut slot has none, and needs nothing.
    log_before = log_future = jnp.zeros_like(log_densities, shape=steps.emission.shape[1:])
    if grid.groups:
        log_before, log_future = join(_transfers(chain, steps), grid.groups, chain.temperature)

    # A joint is normalised in the iteration after the one that computes it. Within one iteration,
    # XLA would compute the joint again for each use.
    def forward(joint: Array, step: Step, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        previous, likelihood = chain.normalize(joint)
        return chain.forward(previous, step), (joint, previous, likelihood)

    last_joint, (joints, filters, likelihoods) = _scan(forward, chain.from_logs(log_before), steps)
    last_filter, last_likelihood = chain.normalize(last_joint)
    logs = peak + chain.to_logs(jnp.concatenate([likelihoods[1:], last_likelihood[None]]))
    return ForwardPass(
        chain, grid, steps, joints, last_joint, filters, last_filter, logs, log_future
    )


def backward_pass(forward: ForwardPass) -> StatePosterior:
    """Smooth the states, and count the first states and the transitions."""
    chain, grid, steps = forward.chain, forward.grid, forward.steps
    shared = chain.transition.ndim == 2

    message = chain.last_message(forward.last_filter, forward.log_future)
    if chain.temperature is not None and grid.groups:
        # At temperature 0, each segment could choose another of several equally good paths, and
        # the pieces would not fit together. So all segments end on one and the same path.
        on_path = jax.nn.one_hot(best_path(forward)[-1], len(message), axis=0, dtype=message.dtype)
        message = jnp.where(chain.temperature > 0, message, on_path)

    k, length, s = len(message), *grid.shape
    steps_per_sum = _STEPS_PER_SUM if shared else 1
    n_sums = math.ceil(length / steps_per_sum)

    def backward(carry: _Backward, step: Step, inputs: tuple[Array, Array]) -> PyTree:
        index, previous_joint = inputs
        previous, _ = chain.normalize(previous_joint)
        message, counts = chain.backward(carry.message, previous, carry.joint, step)
        # Writing in place gives the layout that a family takes. A scan's output would have the
        # steps first, and transposing it takes a CPU a fifth of the whole E-step. With ``set`` for
        # ``add``, a reverse-mode derivative would copy the whole array at every step.
        responsibilities = carry.responsibilities.at[:, index].add(counts.responsibilities)
        if n_sums == 1:
            transitions = carry.transitions + counts.transitions[None]
        else:
            transitions = carry.transitions.at[index // steps_per_sum].add(counts.transitions)
        error = carry.underflow_error + counts.underflow_error
        return _Backward(message, previous_joint, responsibilities, transitions, error), None

    shapes = (k, length, s), (n_sums, k, k, chain.transition_terms(s)), (s,)
    zeros = [jnp.zeros_like(message, shape=shape) for shape in shapes]
    start = _Backward(message, forward.last_joint, *zeros)
    inputs = jnp.arange(length, dtype=jnp.uint32), forward.joints
    end, _ = _scan(backward, start, steps, inputs, reverse=True)
    transitions = end.transitions.sum(axis=(0, 3)) if shared else grid.unfold(end.transitions)
    return StatePosterior(
        responsibilities=end.responsibilities,
        initial=numerics.matmul(end.responsibilities.reshape(k, -1), steps.starts.ravel()),
        transitions=chain.expected_transitions(transitions),
        valid=end.underflow_error.sum() <= numerics.epsilon() * steps.weights.max(),
    )


def best_path(forward: ForwardPass) -> Array:
    """Viterbi's path ``(l, s)``, from a pass at temperature 0. An impossible sequence is all -1."""
    grid, transition = forward.grid.with_padding(), forward.steps.transition
    shared = transition.ndim == 2
    paths = jax.vmap(backtrack, (0, 1, None if shared else 0, 0))(
        grid.unfold(forward.filters),
        forward.last_filter[:, grid.cuts - 1 :: grid.cuts],
        transition if shared else grid.unfold(transition),
        grid.unfold(forward.steps.starts) > 0,
    )
    return grid.fold(paths)


def _transfers(chain: Chain, steps: Step) -> Transfer:
    """Find each segment's `Transfer`, by filtering it once from each possible earlier state."""
    # The filters are (k, k, s), with the state before the segment on the first axis.
    advance, normalize = jax.vmap(chain.forward, (0, None)), jax.vmap(chain.normalize)

    def absorb(joints: Array, log_likelihood: Array, has_start: Array) -> tuple[Array, Array]:
        """Normalise the joints of a step, and add its log-likelihood to the total."""
        filters, likelihood = normalize(joints)
        # Once a new sequence has started, the steps say nothing of the state before the segment.
        added = jnp.where(has_start, 0, chain.to_logs(likelihood))
        # Only the differences between states matter, and a total near zero keeps their digits.
        return filters, log_likelihood - peak_of(log_likelihood) + added

    # Without the checkpoint, a derivative would store k³ numbers for each step.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def forward(carry: PyTree, step: Step, _: None) -> tuple[PyTree, None]:
        previous, log_likelihood = absorb(*carry)
        return (advance(previous, step), log_likelihood, carry[2] | (step.starts > 0)), None

    zeros = jnp.zeros_like(steps.emission, shape=steps.emission.shape[1:])
    certain = jnp.where(jnp.eye(len(zeros), dtype=bool)[..., None], zeros, -jnp.inf)
    carry, _ = _scan(forward, (chain.from_logs(certain), zeros, zeros[0] > 0), steps)
    filters, log_likelihood = absorb(*carry)
    return Transfer(log_likelihood, chain.to_logs(filters), carry[2])


def _scan(
    function: Callable[..., PyTree],
    start: PyTree,
    steps: Step,
    others: PyTree = None,
    reverse: bool = False,
) -> PyTree:
    """``lax.scan`` of ``function(carry, step, other)`` over the ``l`` steps and ``others``."""
    constant = ["initial"] + ["transition", "transposed"] * (steps.transition.ndim == 2)
    varying = {name: value for name, value in steps._asdict().items() if name not in constant}

    def body(carry: PyTree, inputs: PyTree) -> PyTree:
        fields, other = inputs
        return function(carry, steps._replace(**fields), other)

    return lax.scan(body, start, (varying, others), reverse=reverse)
