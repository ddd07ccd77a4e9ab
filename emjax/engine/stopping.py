"""When a restart has converged.

EM converges linearly, often at a rate near 1, so a small gain says little about how much is left.
The default rule therefore measures the gain over windows of iterations, estimates the rate from
two of them, and sums the geometric series. Windows grow with the iteration count, which lifts a
slow gain above rounding even in float32.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.module import Module
from emjax.core.problem import Problem
from emjax.core.types import Array, Params, PyTree, Scalar


class Iteration(NamedTuple):
    """One iteration, as a stopping rule sees it. ``noise`` is the objective's error in nats."""

    before: Params
    after: Params
    objective: Scalar
    n_iter: Array
    noise: Scalar


class Rule(Module):
    """A stopping rule. ``tol`` and ``max_iter`` are leaves, so changing them compiles nothing."""

    default_tol: ClassVar[float]
    extra_evaluations: ClassVar[int] = 0

    tol: Array
    max_iter: Array

    def init(self, objective: Scalar, n_iter: Array) -> PyTree:
        """The rule's state for a restart with this ``objective`` after ``n_iter`` iterations."""
        return ()

    def update(self, problem: Problem, memory: PyTree, step: Iteration) -> tuple[PyTree, Array]:
        """The rule's new state, and whether the restart has converged."""
        raise NotImplementedError


class Window(NamedTuple):
    """The state of `RemainingGain`.

    Attributes:
        objective: where the current window began.
        n_iter: when it began.
        last_gain: the gain over the window before.
        last_length: the iterations in that window.
        last_passed: whether that window predicted a remaining gain under ``tol``.
    """

    objective: Scalar
    n_iter: Array
    last_gain: Scalar
    last_length: Scalar
    last_passed: Array


class RemainingGain(Rule):
    """Stop when the gain still to come is under ``tol`` nats, or lost in rounding."""

    default_tol = 1e-4

    def init(self, objective: Scalar, n_iter: Array) -> Window:
        zero = jnp.zeros_like(objective)
        return Window(objective, n_iter, zero, zero + 1, jnp.array(False))

    def update(self, problem: Problem, memory: Window, step: Iteration) -> tuple[Window, Array]:
        gain = jnp.abs(step.objective - memory.objective)
        length = (step.n_iter - memory.n_iter).astype(gain.dtype)
        above_noise = gain > 2 * step.noise
        # A window stays open until its gain can be told from noise, or it is long enough to say
        # that there is none.
        closes = length >= jnp.where(
            above_noise, step.n_iter // 8, jnp.maximum(step.n_iter // 4, 4)
        )
        # The rate is the ratio of the two windows' gains an iteration, for a window of this length.
        slowing = numerics.divide(gain * memory.last_length, memory.last_gain * length, jnp.inf)
        rate = slowing ** (2 * length / (length + memory.last_length))
        passed = gain < self.tol * (1 - rate)
        # Two windows must agree, since fast modes die out first and hide the slow ones.
        converged = closes & (~above_noise | (passed & memory.last_passed))
        converged |= _distance(step.before, step.after) == 0
        closed = Window(step.objective, step.n_iter, gain, length, passed)
        return numerics.select(closes, closed, memory), converged


class ParameterChange(Rule):
    """Stop when the Euclidean norm of the change is under ``tol``, or lost in rounding."""

    default_tol = 1e-6

    def update(self, problem: Problem, memory: PyTree, step: Iteration) -> tuple[PyTree, Array]:
        size = _distance(step.after, jax.tree.map(jnp.zeros_like, step.after))
        floor = 2 * numerics.epsilon() * size
        return memory, _distance(step.before, step.after) < jnp.maximum(self.tol, floor)


class GainInQ(Rule):
    """Stop when Q(new | old) - Q(old | old) is under ``tol`` nats, or lost in rounding.

    Methods keep their statistics to themselves, so this costs one more E-step an iteration.
    """

    default_tol = 1e-7
    extra_evaluations = 1

    def update(self, problem: Problem, memory: PyTree, step: Iteration) -> tuple[PyTree, Array]:
        stats, _ = problem.e_step(step.before)
        gain = problem.q(step.after, stats) - problem.q(step.before, stats)
        return memory, jnp.abs(gain) < jnp.maximum(self.tol, step.noise)


RULES: dict[str, type[Rule]] = {
    "likelihood": RemainingGain,
    "params": ParameterChange,
    "q": GainInQ,
}


def _distance(a: Params, b: Params) -> Scalar:
    squares = jax.tree.map(lambda x, y: ((x - y) ** 2).sum(), a, b)
    return jnp.sqrt(sum(jax.tree.leaves(squares)))
