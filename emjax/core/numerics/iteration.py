"""An inner iteration that runs until it converges, and can still be differentiated in reverse."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.runtime import settings
from emjax.core.types import PyTree, Scalar

#: Maps ``(inputs, state)`` to the next state, and to about how many nats a row that step gained.
#: It must not close over arrays: pass those as ``inputs``.
Step = Callable[[PyTree, PyTree], tuple[PyTree, Scalar]]

# Most iterations take under ten steps. One that needs more than this is crossing a flat region or
# heading for a singularity, and the next M-step goes on from where it stopped.
_MOST_STEPS = 100


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 3))
def converge(step: Step, inputs: PyTree, start: PyTree, most_steps: int = _MOST_STEPS) -> PyTree:
    """Apply ``step`` to ``start`` until its gain is lost in round-off, or is NaN."""

    def unfinished(carry: tuple[Scalar, PyTree, Scalar]) -> Scalar:
        count, _, gain = carry
        return (count < most_steps) & (gain > numerics.epsilon())

    def advance(carry: tuple[Scalar, PyTree, Scalar]) -> tuple[Scalar, PyTree, Scalar]:
        return carry[0] + 1, *step(inputs, carry[1])

    first = jnp.int32(0), start, jnp.array(jnp.inf, numerics.float_dtype())
    return lax.while_loop(unfinished, advance, first)[1]


@converge.defjvp
@settings.derivative_rule
def _converge_jvp(
    step: Step, most_steps: int, primals: PyTree, tangents: PyTree
) -> tuple[PyTree, PyTree]:
    # Reverse mode needs a loop of known length. The steps after convergence leave the value as it
    # is, and let the derivative converge too.
    def all_steps(inputs: PyTree, start: PyTree) -> PyTree:
        return lax.fori_loop(0, most_steps, lambda _, s: jax.checkpoint(step)(inputs, s)[0], start)

    return jax.jvp(all_steps, primals, tangents)
