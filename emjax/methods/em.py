"""Textbook expectation-maximisation, and the form that it takes when the E-step is sampled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.method import Method, Report
from emjax.core.problem import Problem
from emjax.core.types import Array, Key, Params, Scalar


class EM(Method):
    """Plain EM: each iteration is one E-step and one M-step.

        θₜ₊₁ = argmax Q(θ | θₜ) + log prior(θ)

    It compiles fastest and gives the textbook iterates, but can need many of them. If the model's
    E-step is a Monte Carlo estimate, each iteration draws afresh from a sample that grows.

    Example:
        >>> import emjax as em
        >>> model = em.Mixture(em.Gaussian(), 2)
        >>> method = em.EM()
        >>> result = em.fit(model, em.datasets.load("faithful"), method=method)
        >>> round(float(result.log_likelihood))
        -1130

    References:
        Dempster, Laird and Rubin (1977). Maximum likelihood from incomplete data via the EM
        algorithm. Journal of the Royal Statistical Society, Series B.
    """

    def suited_to(self, problem: Problem) -> Method:
        return MonteCarloEM() if problem.model.sampled else self

    def init(self, problem: Problem, params: Params, key: Key) -> Params:
        return params

    def step(self, problem: Problem, params: Params) -> tuple[Params, Report]:
        stats, log_likelihood = problem.e_step(params)
        report = Report(params, log_likelihood, log_likelihood + problem.log_prior(params))
        return problem.m_step(params, stats), report


# Far from the optimum a small sample will do. Three doublings lead from this to the largest.
_FIRST_EFFORT = 1 / 8
# Progress is measured over windows of this many iterations, since one iteration's is too noisy.
_WINDOW = 6
# A window that gains fewer nats than this has got all that its sample size can give.
_NEGLIGIBLE_GAIN = 1e-3


class MonteCarloEMState(NamedTuple):
    """The state of `MonteCarloEM`.

    Attributes:
        params: the point to evaluate next.
        window_start: the parameters at the start of the current window.
        seed: an integer from which each iteration's key is made.
        n_steps: the iterations so far.
        effort: the sample size, as a share of the largest.
        settled: whether a window with the largest sample has gained nothing.
    """

    params: Params
    window_start: Params
    seed: Array
    n_steps: Array
    effort: Scalar
    settled: Array


class MonteCarloEM(Method):
    """What `EM` becomes on a model whose E-step is sampled.

    Every iteration draws afresh. The sample starts small, and doubles whenever a window of
    iterations ends no higher than it began. Both ends are evaluated on the same new draws, so most
    of the noise cancels and a slow ascent still shows. The fit may stop once a window with the
    largest sample gains nothing.

    References:
        Wei and Tanner (1990). A Monte Carlo implementation of the EM algorithm and the poor man's
        data augmentation algorithms. Journal of the American Statistical Association.
    """

    monotone = False
    reports_likelihood = False

    def init(self, problem: Problem, params: Params, key: Key) -> MonteCarloEMState:
        return MonteCarloEMState(
            params=params,
            window_start=params,
            seed=jax.random.bits(key, dtype=jnp.uint32),
            n_steps=jnp.int32(0),
            effort=jnp.zeros(()) + _FIRST_EFFORT,
            settled=jnp.array(False),
        )

    def step(self, problem: Problem, state: MonteCarloEMState) -> tuple[MonteCarloEMState, Report]:
        # With the "rbg" generators, a restart's draws would depend on the others in its batch.
        key = jax.random.fold_in(jax.random.key(state.seed, impl="threefry2x32"), state.n_steps)
        # Mapping over the two ends of the window compiles the E-step only once.
        ends = jax.tree.map(lambda *leaves: jnp.stack(leaves), state.params, state.window_start)
        stats, log_likelihoods, errors = lax.map(
            lambda end: problem.model.sampled_e_step(end, problem.data, key, state.effort), ends
        )
        objective, start_objective = log_likelihoods + jax.vmap(problem.log_prior)(ends)
        window_ends = (state.n_steps > 0) & (state.n_steps % _WINDOW == 0)
        no_gain = window_ends & (objective - start_objective < _NEGLIGIBLE_GAIN)
        new_state = MonteCarloEMState(
            params=problem.m_step(state.params, jax.tree.map(lambda leaf: leaf[0], stats)),
            window_start=numerics.select(window_ends, state.params, state.window_start),
            seed=state.seed,
            n_steps=state.n_steps + 1,
            effort=jnp.where(no_gain, jnp.minimum(2 * state.effort, 1), state.effort),
            settled=state.settled | (no_gain & (state.effort == 1)),
        )
        return new_state, Report(
            state.params,
            log_likelihoods[0],
            objective,
            n_evaluations=2,
            may_stop=new_state.settled,
            noise=errors[0],
        )
