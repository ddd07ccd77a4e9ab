"""EM that revises only the plausible values of the latent."""

import numbers
from typing import Any

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.errors import whole_number
from emjax.core.method import Method, Report
from emjax.core.problem import Problem
from emjax.core.types import Array, Key, Params
from emjax.methods.common.needs import require_enumerable


class SparseEM(Method):
    """Neal and Hinton's sparse EM.

    A full E-step finds each row's plausible components. The sparse E-steps that follow share out
    only the probability that these had, and leave that of the others frozen. Every step raises the
    free energy, and a full one makes it the likelihood. An iteration is a full step and its sparse
    ones.

    The iterates are the published ones, but compiled code evaluates every component all the same,
    so a sparse step costs as much as a full one. The whole posterior is held in memory.

    Args:
        threshold: the least posterior probability that counts as plausible.
        sparse_steps: how many sparse steps follow each full one.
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
        model: Any = problem.model
        full, _ = numerics.softmax(model.log_joints(params, problem.data).T)
        plausible = full >= self.threshold
        mass = jnp.where(plausible, full, 0).sum(axis=0)

        # At the parameters that chose the plausible sets, this is the full step.
        def revise(_: Array, params: Params) -> Params:
            log_joints = model.log_joints(params, problem.data).T
            shares, _ = numerics.softmax(jnp.where(plausible, log_joints, -jnp.inf))
            posterior = jnp.where(plausible, mass * shares, full)
            return problem.m_step(params, model.statistics(params, posterior.T, problem.data))

        log_likelihood, steps = problem.e_step(params)[1], 1 + self.sparse_steps
        objective = log_likelihood + problem.log_prior(params)
        report = Report(params, log_likelihood, objective, n_evaluations=steps)
        return lax.fori_loop(0, steps, revise, params), report
