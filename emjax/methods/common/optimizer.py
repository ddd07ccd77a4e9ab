"""What `GEM` and `Gradient` need to run an optax optimiser safely."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.optimize.bfgs import rise
from emjax.core.types import Array, PyTree, Scalar

# A gain of fewer nats than this, beyond rounding, is as good as none.
_NEGLIGIBLE = 1e-3


def read_optimizer(optimizer: Any) -> Any:
    """``optimizer``, if it is None or has optax's interface."""
    if optimizer is None or all(callable(getattr(optimizer, n, None)) for n in ("init", "update")):
        return optimizer
    raise TypeError(
        f"optimizer must be an optax optimiser such as optax.adam(0.05), or None, not "
        f"{optimizer!r}."
    )


class Walk(NamedTuple):
    """An optimiser's best point so far, and the share of its next update that will be tried."""

    vector: Array
    value: Scalar
    gradient: Array
    state: PyTree
    trust: Scalar

    @classmethod
    def begin(cls, optimizer: Any, size: int, trust: Any = 1.0) -> "Walk":
        """A walk that is about to evaluate the zero vector."""
        zeros, zero = jnp.zeros(size), jnp.zeros(())
        return cls(zeros, zero - jnp.inf, zeros, optimizer.init(zeros), zero + trust)

    def propose(
        self, optimizer: Any, function: Callable[[Array], Scalar], n_observations: Scalar
    ) -> tuple["Walk", Array]:
        """The next point to try. The optimiser minimises minus ``function`` per observation."""
        import optax  # Imported late: closed-form fits should not pay for it at start-up.

        gradient = -self.gradient / n_observations
        update, state = optax.with_extra_args_support(optimizer).update(
            gradient,
            self.state,
            self.vector,
            value=-self.value / n_observations,
            grad=gradient,
            value_fn=lambda vector: -function(vector) / n_observations,
        )
        return self._replace(state=state), self.vector + self.trust * update

    def judge(
        self, optimizer: Any, trial: Array, value: Scalar, gradient: Array
    ) -> tuple["Walk", Array]:
        """The walk once ``trial`` has been evaluated, and whether it moved there.

        A refusal clears the optimiser's state, whose momentum may point downhill.
        """
        slopes = ((trial - self.vector) * (self.gradient + gradient)).sum()
        higher = (rise(self.value, value, slopes) >= 0) & numerics.all_finite((value, gradient))
        first = self.value == -jnp.inf
        trust = jnp.where(first, self.trust, jnp.minimum(1.5 * self.trust, 1))
        moved = Walk(trial, value, gradient, self.state, trust)
        stayed = self._replace(
            state=optimizer.init(self.vector), trust=jnp.maximum(self.trust / 4, 1e-30)
        )
        return numerics.select(first | higher, moved, stayed), first | higher


class Audit(NamedTuple):
    """Tells an optimiser that has arrived from one that has stalled.

    To the stopping rule both are small gains. So once gains are small, the climb that needs no
    learning rate is asked how much it could gain, at growing intervals until that is small too.
    ``left`` is its answer in the last step, or zero if it was not asked.
    """

    passed: Array
    slow: Array
    n_steps: Array
    due: Array
    left: Scalar

    @classmethod
    def begin(cls) -> "Audit":
        return cls(jnp.array(False), jnp.array(False), jnp.int32(0), jnp.int32(0), jnp.zeros(()))

    def review(
        self, gain: Scalar, rounding: Scalar, headroom: Callable[[], Scalar]
    ) -> tuple["Audit", Array]:
        """The audit after a step that won ``gain`` nats, and whether the fit may stop."""
        negligible = _NEGLIGIBLE + 16 * rounding
        slow = ~(gain > negligible)
        asked = slow & ~self.passed & (self.n_steps >= self.due)
        left = lax.cond(numerics.anywhere(asked), headroom, lambda: jnp.zeros(()))
        passed = slow & (self.passed | (asked & (left <= negligible)))
        due = jnp.where(asked, self.n_steps + self.n_steps // 8, self.due)
        audit = Audit(passed, slow, self.n_steps + 1, due, jnp.where(asked, left, 0))
        # The stopping rule may be a step behind, so the step before counts too.
        return audit, passed | ~(slow | self.slow)
