"""EM that revises only the plausible values of the latent variable."""

import numbers
from typing import cast

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.errors import whole_number
from emjax.core.method import Method, Report
from emjax.core.problem import Problem
from emjax.core.protocols import Enumerable
from emjax.core.types import Array, Key, Params
from emjax.methods.common.needs import require_enumerable


class SparseEM(Method):
    """Sparse EM: most E-steps update only each row's plausible components.

    A full E-step finds each row's plausible components. The sparse E-steps that follow redistribute
    the probability among those components, and leave the others' probabilities unchanged. Every
    step raises the free energy, which equals the log-likelihood after a full E-step. An iteration
    is one full step and its sparse steps.

    The iterates are the published ones, but compiled code evaluates every component all the same,
    so a sparse step costs as much as a full one. The whole posterior is held in memory.

    Args:
        threshold: the least posterior probability that counts as plausible.
        sparse_steps: how many sparse steps follow each full one.

    Example:
        >>> import emjax as em
        >>> model = em.Mixture(em.Gaussian(), 2)
        >>> method = em.SparseEM(threshold=0.01)
        >>> result = em.fit(model, em.datasets.load("faithful"), method=method)
        >>> round(float(result.log_likelihood))
        -1130

    References:
        Neal and Hinton (1998). A view of the EM algorithm that justifies incremental, sparse, and
        other variants. In Learning in Graphical Models.
    """

    needs_rows = True

    def __init__(self, threshold: float = 0.01, sparse_steps: int = 4) -> None:
        if not isinstance(threshold, float | numbers.Real) or not 0 <= threshold < 1:
            raise ValueError(f"threshold must be at least 0 and under 1, not {threshold!r}.")
        self.threshold = float(threshold)
        self.sparse_steps = whole_number("sparse_steps", sparse_steps)

    def validate(self, problem: Problem) -> None:
        require_enumerable(self, problem)

    def init(self, problem: Problem, params: Params, key: Key) -> Params:
        return params

    def step(self, problem: Problem, params: Params) -> tuple[Params, Report]:
        model = cast(Enumerable, problem.model)
        full_posterior, _ = numerics.softmax(model.log_joints(params, problem.data).T)
        plausible = full_posterior >= self.threshold
        plausible_mass = jnp.where(plausible, full_posterior, 0).sum(axis=0)

        # The first call has the parameters that gave the full posterior, so it is the full step.
        def sparse_step(_: Array, params: Params) -> Params:
            log_joints = model.log_joints(params, problem.data).T
            shares, _ = numerics.softmax(jnp.where(plausible, log_joints, -jnp.inf))
            posterior = jnp.where(plausible, plausible_mass * shares, full_posterior)
            return problem.m_step(params, model.statistics(params, posterior.T, problem.data))

        steps = 1 + self.sparse_steps
        _, log_likelihood = problem.e_step(params)
        objective = log_likelihood + problem.log_prior(params)
        report = Report(params, log_likelihood, objective, n_evaluations=steps)
        return lax.fori_loop(0, steps, sparse_step, params), report
