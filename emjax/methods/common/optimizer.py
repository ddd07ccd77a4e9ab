"""Runs an optax optimiser for `GEM` and `Gradient`, safely at any learning rate.

`OptimizerState` guards against a rate that is too large, and `StallCheck` one that is too small.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.optimize.bfgs import rise
from emjax.core.types import Array, PyTree, Scalar

# A gain of fewer nats than this, beyond rounding, is as good as none.
_NEGLIGIBLE_GAIN = 1e-3
# Updates shrink fast after a rejection and recover slowly, so that most trials are accepted.
_SHRINKAGE = 4
_RECOVERY = 1.5
# The scale never underflows to zero in float32, from which it could not recover.
_MIN_SCALE = 1e-30


class Optimizer(Protocol):
    """An optax optimiser. It is declared here because importing optax slows every start-up."""

    @property
    def init(self) -> Callable[..., PyTree]:
        """The function from parameters to the optimiser's first state."""

    @property
    def update(self) -> Callable[..., tuple[PyTree, PyTree]]:
        """The function from a gradient and a state to an update and the next state."""


def read_optimizer(optimizer: Optimizer | None) -> Optimizer | None:
    """Return ``optimizer`` if it is None or has optax's interface, and raise an error if not."""
    if optimizer is None or all(callable(getattr(optimizer, n, None)) for n in ("init", "update")):
        return optimizer
    raise TypeError(
        f"optimizer must be an optax optimiser such as optax.adam(0.05), or None, not "
        f"{optimizer!r}."
    )


class OptimizerState(NamedTuple):
    """An optimiser that maximises a function of a vector, and never accepts a lower point.

    Attributes:
        vector: the best point so far.
        value: the function there; -inf before the first evaluation.
        gradient: its gradient there.
        inner: optax's own state.
        scale: the share of optax's next update that will be tried, at most 1.
    """

    vector: Array
    value: Scalar
    gradient: Array
    inner: PyTree
    scale: Scalar

    @classmethod
    def init(cls, optimizer: Optimizer, size: int, scale: Scalar | float = 1.0) -> Self:
        """Return the state whose first trial is the zero vector."""
        zeros = jnp.zeros(size)
        zero = jnp.zeros(())
        return cls(zeros, zero - jnp.inf, zeros, optimizer.init(zeros), zero + scale)

    def propose(
        self, optimizer: Any, function: Callable[[Array], Scalar], n_observations: Scalar
    ) -> tuple[Self, Array]:
        """Return the next state and the next point to try.

        optax minimises, and its learning rates suit a mean. So it sees minus ``function`` per
        observation.
        """
        import optax  # Imported late: closed-form fits should not pay for it at start-up.

        gradient = -self.gradient / n_observations
        update, inner = optax.with_extra_args_support(optimizer).update(
            gradient,
            self.inner,
            self.vector,
            value=-self.value / n_observations,
            grad=gradient,
            value_fn=lambda vector: -function(vector) / n_observations,
        )
        return self._replace(inner=inner), self.vector + self.scale * update

    def accept_or_reject(
        self, optimizer: Optimizer, trial: Array, value: Scalar, gradient: Array
    ) -> tuple[Self, Array]:
        """Move to ``trial`` unless it is lower. Return the next state and whether it moved.

        A rejection clears optax's state, whose momentum may point downhill.
        """
        slopes = ((trial - self.vector) * (self.gradient + gradient)).sum()
        higher = (rise(self.value, value, slopes) >= 0) & numerics.all_finite((value, gradient))
        is_first = self.value == -jnp.inf
        accepted = is_first | higher
        scale = jnp.where(is_first, self.scale, jnp.minimum(_RECOVERY * self.scale, 1))
        moved = OptimizerState(trial, value, gradient, self.inner, scale)
        stayed = self._replace(
            inner=optimizer.init(self.vector),
            scale=jnp.maximum(self.scale / _SHRINKAGE, _MIN_SCALE),
        )
        return numerics.select(accepted, moved, stayed), accepted


class StallCheck(NamedTuple):
    """Tells an optimiser that has converged from one whose learning rate is too small.

    Both make small gains, so the stopping rule cannot tell them apart. Once gains are small, BFGS,
    which has no learning rate, measures how much is left to gain. That is costly, so it is repeated
    at growing intervals, until the remaining gain is small too.

    Attributes:
        converged: whether the remaining gain was found small, and all gains since were small.
        slow: whether the last step's gain was small.
        n_steps: the steps so far.
        next_due: the first step at which the remaining gain may be measured again.
        remaining_gain: what the last step measured, or zero if it measured nothing.
    """

    converged: Array
    slow: Array
    n_steps: Array
    next_due: Array
    remaining_gain: Scalar

    @classmethod
    def init(cls) -> Self:
        """Return the state before the first step."""
        return cls(jnp.array(False), jnp.array(False), jnp.int32(0), jnp.int32(0), jnp.zeros(()))

    def update(
        self, gain: Scalar, rounding: Scalar, measure_remaining_gain: Callable[[], Scalar]
    ) -> tuple["StallCheck", Array]:
        """Record a step that won ``gain`` nats. Return the state and whether the fit may stop."""
        negligible = _NEGLIGIBLE_GAIN + 16 * rounding
        slow = ~(gain > negligible)
        measures = slow & ~self.converged & (self.n_steps >= self.next_due)
        remaining_gain = lax.cond(
            numerics.anywhere(measures), measure_remaining_gain, lambda: jnp.zeros(())
        )
        converged = slow & (self.converged | (measures & (remaining_gain <= negligible)))
        state = StallCheck(
            converged=converged,
            slow=slow,
            n_steps=self.n_steps + 1,
            # Waiting for an eighth of the steps so far delays the end by that share at most.
            next_due=jnp.where(measures, self.n_steps + self.n_steps // 8, self.next_due),
            remaining_gain=jnp.where(measures, remaining_gain, 0),
        )
        # The stopping rule may be one step behind, so a slow previous step also forbids stopping.
        return state, converged | ~(slow | self.slow)
