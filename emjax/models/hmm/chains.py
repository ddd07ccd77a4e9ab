"""One step of the forward and backward recursions, in two kinds of arithmetic.

Every array has the states on its first axis and the segments on its last, ``(k, s)``. A step that
``starts`` a sequence takes ``initial`` in place of the transition from the step before.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.types import Array
from emjax.models.common.probabilities import underflow_floor
from emjax.models.hmm.segments import relative

# Up to this many states, arithmetic that XLA fuses beats a matrix product a step.
_FUSED_STATES = 12


class Step(NamedTuple):
    """A step's ``emission (k, s)``, 1.0 where it ``starts (s,)`` a sequence, and its weight."""

    emission: Array
    starts: Array
    weights: Array


class Expected(NamedTuple):
    """One step's weighted share of what is summed over the steps and the segments.

    Attributes:
        first: ``(k, s)``, the posterior where a sequence starts.
        moves: ``(k, k, ...)``, what a chain's `moves` turns into the expected transitions.
        doubt: ``(s,)``, the share of the likelihood that underflow may have falsified.
    """

    first: Array
    moves: Array
    doubt: Array


class LogChain(NamedTuple):
    """Works with logarithms, so it is right however far apart the states are.

    It smooths without looking at the emissions again: p(zₜ₋₁ | zₜ, all) ∝ filterₜ₋₁ · transition.
    With a ``temperature`` T each path has its probability to the power 1/T, and T = 0 is Viterbi's
    algorithm.
    """

    initial: Array
    transition: Array
    temperature: Any = None

    def from_logs(self, logs: Array) -> Array:
        return logs

    def to_logs(self, values: Array) -> Array:
        return values

    def forward(self, previous: Array, step: Step) -> tuple[Array, Array]:
        """The next filter, and the likelihood of the step given those before."""
        initial = numerics.safe_log(self.initial)[:, None]
        joint = jnp.where(step.starts > 0, initial, self._origins(previous)[1]) + step.emission
        total = numerics.softmax(joint, self.temperature)[1]
        return relative(joint, total), total

    def turn(self, filtered: Array, evidence: Any) -> Array:
        """The first backward message, here the posterior, given the log ``evidence`` to come."""
        posterior, total = numerics.softmax(filtered + evidence, self.temperature)
        return jnp.where(total == -jnp.inf, 0, posterior)

    def backward(
        self, posterior: Array, previous: Array, step: Step
    ) -> tuple[Array, Array, Expected]:
        """The message for the step before, whose filter is ``previous``, and this one's results."""
        pairs = self._origins(previous)[0] * posterior * (1 - step.starts)
        earlier = step.starts * self.turn(previous, 0) + pairs.sum(axis=1)
        earlier = numerics.divide(earlier, earlier.sum(axis=0))  # Rounding must not pile up.
        states = posterior * step.weights
        return (
            earlier,
            states,
            Expected(states * step.starts, pairs * step.weights, 0 * step.weights),
        )

    def moves(self, total: Array) -> Array:
        return total

    def _origins(self, previous: Array) -> tuple[Array, Array]:
        """Where each state was reached from ``(k, k, s)``, and the log chance of reaching it."""
        transition = numerics.safe_log(self.transition)[..., None]
        return numerics.softmax(previous[:, None] + transition, self.temperature)


class ScaledChain(NamedTuple):
    """Works with probabilities that are rescaled at each step: fast, but they can underflow.

    Adding a tiny floor to each state's probability more than makes up for whatever underflows, so
    the likelihood found is an upper bound. The backward pass measures the share of it that came
    through the floor, and where that is negligible the bound is the likelihood.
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
        total = _total(joint)
        return joint * (1 / total), total

    def turn(self, filtered: Array, evidence: Array) -> Array:
        return jnp.exp(evidence)

    def backward(
        self, evidence: Array, previous: Array, step: Step
    ) -> tuple[Array, Array, Expected]:
        predicted, support = self._predict(previous, step), step.emission * evidence
        scale = 1 / _total(predicted * support)
        support = support * scale
        doubt = jnp.minimum(underflow_floor() * scale * _total(evidence), 1) * step.weights
        arrivals = support * ((1 - step.starts) * step.weights)
        if len(previous) <= _FUSED_STATES:
            moves = previous[:, None] * arrivals
        else:
            moves = numerics.matmul(previous, arrivals.T)[..., None]
        earlier = step.starts + (1 - step.starts) * _apply(self.transition, support)
        first = self.initial[:, None] * support * (step.starts * step.weights)
        return earlier, predicted * support * step.weights, Expected(first, moves, doubt)

    def moves(self, total: Array) -> Array:
        return total * self.transition

    def _predict(self, previous: Array, step: Step) -> Array:
        moved = _apply(self.transition.T, previous)
        return step.starts * self.initial[:, None] + (1 - step.starts) * moved


Chain = LogChain | ScaledChain


def _apply(matrix: Array, vectors: Array) -> Array:
    if len(vectors) > _FUSED_STATES:
        return numerics.matmul(matrix, vectors)
    return numerics.fused_sum(matrix[:, j, None] * v for j, v in enumerate(vectors))


def _total(vectors: Array) -> Array:
    fused = len(vectors) <= _FUSED_STATES
    return numerics.fused_sum(vectors) if fused else vectors.sum(axis=0)
