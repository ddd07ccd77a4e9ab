"""Safeguarded gradient ascent: the M-step where no closed form exists."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.optimize import bfgs
from emjax.core.optimize.bfgs import BFGSState
from emjax.core.optimize.implicit import with_derivative
from emjax.core.optimize.reparameterisation import Reparameterisation
from emjax.core.parameters import Constraints
from emjax.core.types import Fixed, Params, Scalar

#: The most steps in one ascent by default. EM needs only a gain, not the exact maximum.
STEPS = 30


def ascend(
    objective: Callable[[Params], Scalar],
    params: Params,
    constraints: Constraints,
    fixed: Fixed | None = None,
    *,
    steps: int = STEPS,
) -> Params:
    """Maximise ``objective`` from ``params``, within the constraints, and never end lower.

    The result has the derivative of the exact maximum, by the implicit function theorem.

    Args:
        objective: maps parameters to a value in nats.
        params: where to start.
        constraints: the sets that the parameters must stay in.
        fixed: the entries that must not change.
        steps: the most steps to try. The ascent ends sooner at a maximum.

    Returns:
        The best parameters found. They are NaN if NaN or infinity prevented any progress from a
        start that is not stationary, so that a fit cannot mistake the stall for convergence.
    """
    if not jax.tree.leaves(params):
        return params
    # With `jit`, the objective is traced once for both the maximisation and the derivative.
    objective = jax.jit(objective)
    best, _ = maximise(objective, Reparameterisation(params, constraints, fixed), steps)
    return with_derivative(lambda new, _: (objective(new), ()), best, (), constraints, fixed)[0]


def maximise(
    objective: Callable[[Params], Scalar], coordinates: Reparameterisation, steps: int = STEPS
) -> tuple[Params, BFGSState]:
    """Run BFGS from the origin of ``coordinates``. Return the parameters and the last state."""
    evaluate = jax.value_and_grad(lambda vector: objective(coordinates.params(vector)))

    def iterate(state: BFGSState) -> BFGSState:
        value, gradient = evaluate(state.trial)
        return bfgs.tell(coordinates, state, value.astype(state.value.dtype), gradient)

    state = jax.lax.while_loop(lambda state: ~state.done, iterate, bfgs.begin(coordinates, steps))
    return best_params(coordinates, state), state


def best_params(coordinates: Reparameterisation, state: BFGSState) -> Params:
    """Return the best parameters that BFGS found, or NaN if it was blocked."""
    best = numerics.select(state.gain > 0, coordinates.params(state.vector), coordinates.origin)
    return jax.tree.map(lambda leaf: jnp.where(state.blocked, jnp.nan, leaf), best)
