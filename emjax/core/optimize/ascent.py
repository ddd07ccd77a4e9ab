"""Guarded gradient ascent: the M-step where no closed form exists."""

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

#: The most points that one ascent tries, unless told otherwise.
STEPS = 30


def ascend(
    objective: Callable[[Params], Scalar],
    params: Params,
    constraints: Constraints,
    fixed: Fixed | None = None,
    *,
    steps: int = STEPS,
) -> Params:
    """Parameters at which ``objective`` is no lower than at ``params``, within the constraints.

    It tries at most ``steps`` points, and ends sooner at a maximum. If NaN or infinity keeps it
    from leaving a point that is not stationary, the result is NaN, so that the stall cannot pass
    for convergence. Its derivative is that of the exact maximum.
    """
    if not jax.tree.leaves(params):
        return params
    # One trace serves both the climb and the derivative.
    objective = jax.jit(objective)
    best, _ = maximise(objective, Reparameterisation(params, constraints, fixed), steps)
    return with_derivative(lambda new, _: (objective(new), ()), best, (), constraints, fixed)[0]


def maximise(
    objective: Callable[[Params], Scalar], chart: Reparameterisation, steps: int = STEPS
) -> tuple[Params, BFGSState]:
    """`ascend` from the origin of ``chart``, with an account of the climb and no derivative."""
    evaluate = jax.value_and_grad(lambda vector: objective(chart.params(vector)))

    def turn(climb: BFGSState) -> BFGSState:
        value, gradient = evaluate(climb.trial)
        return bfgs.tell(chart, climb, value.astype(climb.value.dtype), gradient)

    found = jax.lax.while_loop(lambda climb: ~climb.done, turn, bfgs.begin(chart, steps))
    return settle(chart, found), found


def settle(chart: Reparameterisation, found: BFGSState) -> Params:
    """The parameters at which a climb ended; NaN if it was blocked."""
    best = numerics.select(found.gain > 0, chart.params(found.vector), chart.origin)
    return jax.tree.map(lambda leaf: jnp.where(found.blocked, jnp.nan, leaf), best)
