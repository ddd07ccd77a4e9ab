"""The one iteration loop, which `fit` and `solve` share. Everything here is a pure function."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.method import Method, Report
from emjax.core.numerics.chunks import vmap_restarts
from emjax.core.problem import Problem
from emjax.core.status import Status
from emjax.core.types import Array, Key, Params, PyTree, Scalar
from emjax.engine.starts import derive_key
from emjax.engine.stopping import Iteration, Rule

#: The status of a restart that has not ended. No result holds it.
RUNNING = -1


class Run(NamedTuple):
    """One restart, or a batch of them along a leading axis.

    Attributes:
        number: the restart's number, from which its randomness derives.
        fresh: true until the method has evaluated ``params``. Till then ``state`` is unused.
        state: the method's state.
        memory: the stopping rule's state.
        params: the last good point.
        latest: the last point reported, good or not, which tells why a restart failed.
        log_likelihood: at ``params``.
        objective: at ``params``.
        peak: the highest objective so far.
        status: a `Status`, or `RUNNING`.
        n_iter: iterations taken.
        n_evaluations: E-steps spent.
    """

    number: Array
    fresh: Array
    state: PyTree
    memory: PyTree
    params: Params
    latest: Params
    log_likelihood: Scalar
    objective: Scalar
    peak: Scalar
    status: Array
    n_iter: Array
    n_evaluations: Array


def new_run(problem: Problem, method: Method, rule: Rule, key: Key, params: Params) -> Run:
    """A restart that is about to evaluate ``params``."""
    lowest, zero = jnp.array(-jnp.inf, numerics.float_dtype()), jnp.int32(0)
    state, memory = method.init(problem, params, key), rule.init(lowest, zero)
    return Run(
        number=zero,
        fresh=jnp.array(True),
        state=state,
        memory=memory,
        params=params,
        latest=params,
        log_likelihood=lowest,
        objective=lowest,
        peak=lowest,
        status=jnp.int32(RUNNING),
        n_iter=zero,
        n_evaluations=zero,
    )


def advance(
    problem: Problem, method: Method, rule: Rule, key: Key, runs: Run, n_steps: Array, *, span: int
) -> tuple[Run, Array]:
    """Step a batch of restarts until all have ended, or ``n_steps`` times.

    Also returns their histories ``(r, span)``, with iteration ``i`` at ``i % span``. Only the
    entries for iterations of this call are set.
    """

    def unfinished(carry: tuple[Array, Run, Array]) -> Array:
        count, runs, _ = carry
        return (count < n_steps) & (runs.status == RUNNING).any()

    def iterate(carry: tuple[Array, Run, Array]) -> tuple[Array, Run, Array]:
        count, runs, history = carry
        runs = vmap_restarts(lambda run: step(problem, method, rule, run))(runs)
        history = history.at[jnp.arange(len(history)), runs.n_iter % span].set(runs.objective)
        return count + 1, runs, history

    history = jnp.zeros((len(runs.status), span), runs.objective.dtype)
    runs = vmap_restarts(lambda run: initialise(problem, method, key, run))(runs)
    return lax.while_loop(unfinished, iterate, (jnp.int32(0), runs, history))[1:]


def run_to_end(
    problem: Problem, method: Method, rule: Rule, key: Key, starts: Params, *, span: int
) -> tuple[Run, Array]:
    """`advance` from a batch of ``starts`` until every restart has ended."""
    runs = vmap_restarts(lambda start: new_run(problem, method, rule, key, start))(starts)
    runs = runs._replace(number=jnp.arange(len(runs.number), dtype=jnp.int32))
    return advance(problem, method, rule, key, runs, jnp.int32(2**31 - 1), span=span)


@jax.jit
def log_likelihoods(problem: Problem, params: Params) -> Array:
    """The log-likelihood at each of a batch of parameters, for a method that reports none."""
    return vmap_restarts(lambda one: problem.e_step(one)[1])(params)


def initialise(problem: Problem, method: Method, key: Key, run: Run) -> Run:
    """Give a fresh restart the method's initial state. Any other restart stays as it is."""
    # Starts fold the restart's number into the key. Its complement gives other random numbers.
    state = method.init(problem, run.params, derive_key(key, ~run.number))
    return run._replace(state=numerics.select(run.fresh, state, run.state))


def step(problem: Problem, method: Method, rule: Rule, run: Run) -> Run:
    """Take one step of the method, and decide whether the restart has failed or converged."""
    state, report = _checked_step(problem, method, run.state)
    objective, running = report.objective, run.status == RUNNING
    reported = running & report.accepted
    finite = jnp.isfinite(objective) & numerics.all_finite(report.params)
    rounding = problem.rounding(report.params, objective)
    noise = rounding + report.noise

    # Only a fall well beyond the noise is a failure. A user's log-likelihood may also cancel
    # digits that its model does not declare, so up to 40% of all digits are forgiven.
    undeclared = numerics.epsilon() ** 0.6 * (jnp.abs(objective) + problem.n_observations())
    monotone = method.monotone and problem.model.monotone
    fell = (objective < run.peak - (16 * noise + undeclared)) & ~run.fresh & monotone
    good = reported & finite & ~fell

    n_iter = run.n_iter + (good & ~run.fresh)
    peak = jnp.where(run.fresh, objective, jnp.maximum(run.peak, objective))
    # Round-off can make the objective oscillate at an optimum. Test the running maximum for
    # monotone methods; widen the tolerance for others.
    tested, margin = (peak, noise) if monotone else (objective, noise + 7 * rounding)
    iteration = Iteration(run.params, report.params, tested, n_iter, margin)
    memory, converged = rule.update(problem, run.memory, iteration)
    # The rule starts over until there is a step to judge and the method's schedule has ended.
    watched = ~run.fresh & report.may_stop
    memory = numerics.select(watched, memory, rule.init(tested, n_iter))
    # Each line overrides those before it. `jnp.select` would take several kernels more.
    status = jnp.where(n_iter >= rule.max_iter, Status.MAX_ITER, RUNNING)
    status = jnp.where(converged & watched & (rule.tol > 0), Status.CONVERGED, status)
    status = jnp.where(fell, Status.DECREASED, status)
    status = jnp.where(finite, status, Status.NON_FINITE)
    status = jnp.where(reported, status, run.status)
    moved = run._replace(
        fresh=jnp.array(False),
        memory=memory,
        params=report.params,
        log_likelihood=report.log_likelihood,
        objective=objective,
        peak=peak,
    )
    spent = report.n_evaluations + rule.extra_evaluations
    return numerics.select(good, moved, run)._replace(
        state=numerics.select(running, state, run.state),
        latest=numerics.select(reported, report.params, run.latest),
        status=status.astype(jnp.int32),
        n_iter=n_iter,
        n_evaluations=run.n_evaluations + jnp.where(running, spent, 0).astype(jnp.int32),
    )


def _checked_step(problem: Problem, method: Method, state: PyTree) -> tuple[PyTree, Report]:
    """The method's step, or a ``TypeError`` that says how it breaks the interface."""
    result, name = method.step(problem, state), type(method).__name__
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Report)):
        raise TypeError(
            f"{name}.step must return a pair: the next state, and an emjax.typing.Report."
        )
    expected, found = (
        (jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)])
        for tree in (state, result[0])
    )
    if found != expected:
        raise TypeError(
            f"{name}.step returned a state with the structure and shapes {found}; expected those "
            f"of init, {expected}."
        )
    return result
