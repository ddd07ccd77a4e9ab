"""One step of the forward and backward recursions, in two kinds of arithmetic.

`LogChain` is the stable path and `ScaledChain` the fast one. Both take a step in ``s`` segments
side by side, so an array has the states on its first axis and the segments on its last, ``(k, s)``.
A segment may hold several sequences, so a step that ``starts`` one takes ``initial`` in place of a
transition.

A step's *joint* is p(zₜ, xₜ | earlier steps). Its sum over the states is the step's likelihood, and
dividing by that sum gives the *filter*, p(zₜ | steps so far).
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.runtime import device
from emjax.core.types import Array
from emjax.models.common.components import Temperature
from emjax.models.common.probabilities import underflow_floor

# Up to this many states, elementwise arithmetic that XLA fuses is faster than a matrix product.
_FUSED_STATES = 12
#: This many segments fill a CPU's vector registers.
VECTOR_WIDTH = 16


class Step(NamedTuple):
    """The input of the recursions at one step. The first four are in the chain's arithmetic.

    Attributes:
        initial: ``(k, 1)``, the distribution of a sequence's first state.
        transition: the matrix that leads into this step. It is ``(k, k)`` if all steps share it,
            and otherwise ``(k, k, s)``.
        transposed: the same with its first two axes swapped. A CPU's matrix product is several
            times slower if it has to transpose an operand itself.
        emission: ``(k, s)``, the observation's density in each state.
        starts: ``(s,)``, 1.0 where the step is the first of a sequence, and otherwise 0.0.
        weights: ``(s,)``, how many times the step counts.
    """

    initial: Array
    transition: Array
    transposed: Array
    emission: Array
    starts: Array
    weights: Array


class StepCounts(NamedTuple):
    """What the backward recursion finds at one step, times the step's weight.

    Attributes:
        responsibilities: ``(k, s)``, the state given the whole sequence.
        transitions: ``(k, k, s)``, terms that a chain's `expected_transitions` completes. For a
            shared matrix, they may already be summed over the segments, ``(k, k, 1)``.
        underflow_error: ``(s,)``, a bound on the likelihood's relative error from underflow.
    """

    responsibilities: Array
    transitions: Array
    underflow_error: Array


class LogChain(NamedTuple):
    """The recursions in log space, which are right however improbable a state becomes.

    The backward message is the posterior itself, and needs no second look at the emissions:
    p(zₜ₋₁ | zₜ, all steps) ∝ filterₜ₋₁ · transition.

    Attributes:
        initial: ``(k,)``, the probabilities of a sequence's first state.
        transition: probabilities, ``(k, k)``, or ``(b, t, k, k)`` with the matrix that leads into
            each packed step. The matrix of a sequence's first step has no effect.
        temperature: T. Each path has its probability raised to the power 1/T, and T = 0 is
            Viterbi's algorithm.
        log_transition: the logarithm of ``transition``, if that is known even where it underflows.
    """

    initial: Array
    transition: Array
    temperature: Temperature = None
    log_transition: Array | None = None

    def with_log_transition(self, logs: Array) -> "LogChain":
        """Replace the transitions by those that have these logarithms."""
        return self._replace(transition=jnp.exp(logs), log_transition=logs)

    def converted_transition(self) -> Array:
        """Return ``transition`` in this chain's arithmetic."""
        logs = self.log_transition
        return numerics.safe_log(self.transition) if logs is None else logs

    def from_probabilities(self, probabilities: Array) -> Array:
        """Convert probabilities to this chain's arithmetic."""
        return numerics.safe_log(probabilities)

    def from_logs(self, logs: Array) -> Array:
        """Convert logarithms to this chain's arithmetic."""
        return logs

    def to_logs(self, values: Array) -> Array:
        """Convert values in this chain's arithmetic to logarithms."""
        return values

    def forward(self, previous: Array, step: Step) -> Array:
        """Find this step's joint from the ``previous`` step's filter."""
        _, predicted = self._predecessors(previous, step)
        return jnp.where(step.starts > 0, step.initial, predicted) + step.emission

    def normalize(self, joint: Array) -> tuple[Array, Array]:
        """Split a step's ``joint`` into its filter and its likelihood."""
        return log_normalize(joint, self.temperature)

    def last_message(self, filtered: Array, log_future: Array | float) -> Array:
        """The backward message at a last step, given the log-likelihood of what follows it."""
        posterior, total = numerics.softmax(filtered + log_future, self.temperature)
        return jnp.where(total == -jnp.inf, 0, posterior)

    def backward(
        self, posterior: Array, previous: Array, joint: Array, step: Step
    ) -> tuple[Array, StepCounts]:
        """Take one step back, given this step's message and joint, and the ``previous`` filter.

        Returns:
            The previous step's message, and this step's counts.
        """
        # p(zₜ₋₁, zₜ | all steps). No transition leads into the first step of a sequence.
        pairs = self._predecessors(previous, step)[0] * posterior * (1 - step.starts)
        earlier = step.starts * self.last_message(previous, 0) + pairs.sum(axis=1)
        # Normalise again, or rounding errors would accumulate along the sequence.
        earlier = numerics.divide(earlier, earlier.sum(axis=0))
        return earlier, StepCounts(posterior * step.weights, pairs * step.weights, 0 * step.weights)

    def transition_terms(self, s: int) -> int:
        """The length of the last axis of `StepCounts.transitions`, for ``s`` segments."""
        return s

    def expected_transitions(self, terms: Array) -> Array:
        """Complete `StepCounts.transitions`, given in the shape of ``transition``."""
        return terms

    def _predecessors(self, previous: Array, step: Step) -> tuple[Array, Array]:
        """p(zₜ₋₁ | zₜ) ``(k, k, s)`` and log p(zₜ) ``(k, s)``, both given the steps before t."""
        paths = previous[:, None] + jnp.atleast_3d(step.transition)
        return numerics.softmax(paths, self.temperature)


class ScaledChain(NamedTuple):
    """The recursions on probabilities that are rescaled at each step: fast, but they can underflow.

    Each filter has a tiny floor added to each state's probability. That more than makes up for
    whatever underflows, so the likelihood found is an upper bound. The backward step measures how
    much of the likelihood is due to the floor. If that is negligible, the bound is the likelihood.

    The attributes and methods mean what `LogChain`'s do. The backward message is the textbook's β,
    the likelihood of the later steps given the state, up to a factor.
    """

    initial: Array
    transition: Array
    temperature: None = None

    def with_log_transition(self, logs: Array) -> "ScaledChain":
        return self._replace(transition=jnp.exp(logs))

    def converted_transition(self) -> Array:
        return self.transition

    def from_probabilities(self, probabilities: Array) -> Array:
        return probabilities

    def from_logs(self, logs: Array) -> Array:
        return jnp.exp(logs)

    def to_logs(self, values: Array) -> Array:
        return jnp.log(values)

    def forward(self, previous: Array, step: Step) -> Array:
        moved = _matmul_states(step.transposed, previous)
        return (step.starts * step.initial + (1 - step.starts) * moved) * step.emission

    def normalize(self, joint: Array) -> tuple[Array, Array]:
        floor = underflow_floor()
        total = _sum_states(joint) + len(joint) * floor
        return (joint + floor) * (1 / total), total

    def last_message(self, filtered: Array, log_future: Array) -> Array:
        return jnp.exp(log_future)

    def backward(
        self, beta: Array, previous: Array, joint: Array, step: Step
    ) -> tuple[Array, StepCounts]:
        # Scale β so that its product with the joint is the posterior.
        scale = 1 / _sum_states(joint * beta)
        responsibilities = joint * beta * (scale * step.weights)
        error = jnp.minimum(underflow_floor() * scale * _sum_states(beta), 1)

        # The likelihood of this step and all later ones is the product of these two.
        future, factor = step.emission * beta, scale * (1 - step.starts)
        # XLA does not vectorise the elementwise form of this product on a CPU. So use a matrix
        # product there, unless the segments are too few to gain from vectors.
        as_matmul = device.is_cpu() and len(scale) >= VECTOR_WIDTH and step.transition.ndim == 2
        multiply = numerics.matmul if as_matmul else _matmul_states
        earlier = step.starts + multiply(step.transition, future) * factor

        # The expected transitions lack the factor ``transition``, which is applied at the end.
        arrivals = future * (factor * step.weights)
        if self.transition_terms(len(scale)) < len(scale):
            transitions = numerics.matmul(previous, arrivals.T)[..., None]
        else:
            transitions = previous[:, None] * arrivals
        return earlier, StepCounts(responsibilities, transitions, error * step.weights)

    def transition_terms(self, s: int) -> int:
        return 1 if len(self.initial) > _FUSED_STATES and self.transition.ndim == 2 else s

    def expected_transitions(self, terms: Array) -> Array:
        return terms * self.transition


Chain = LogChain | ScaledChain


def log_divide(logs: Array, total: Array) -> Array:
    """Compute ``logs - total``, but leave -inf instead of NaN where ``total`` is -inf too."""
    return logs - jnp.where(total == -jnp.inf, 0, total)


def log_normalize(logs: Array, temperature: Temperature) -> tuple[Array, Array]:
    """Normalise ``logs (k, ...)`` over the states. Also return the log of their former sum."""
    _, total = numerics.softmax(logs, temperature)
    return log_divide(logs, total), total


def peak_of(logs: Array) -> Array:
    """A constant to subtract from ``logs (k, ...)``: the largest over the states, or 0 for -inf."""
    logs = lax.stop_gradient(logs)
    peak = functools.reduce(jnp.maximum, logs) if len(logs) <= _FUSED_STATES else logs.max(axis=0)
    return jnp.where(peak == -jnp.inf, 0, peak)


def _matmul_states(matrix: Array, vectors: Array) -> Array:
    """Multiply ``vectors (k, s)`` by one ``matrix (k, k)``, or each by its own, ``(k, k, s)``."""
    if len(vectors) > _FUSED_STATES:
        return numerics.einsum("ij,js->is" if matrix.ndim == 2 else "ijs,js->is", matrix, vectors)
    columns = jnp.unstack(jnp.atleast_3d(matrix), axis=1)
    return numerics.fused_sum(map(jnp.multiply, columns, vectors))


def _sum_states(vectors: Array) -> Array:
    """``vectors.sum(axis=0)``, in the form that is fastest for this number of states."""
    fused = len(vectors) <= _FUSED_STATES
    return numerics.fused_sum(vectors) if fused else vectors.sum(axis=0)
