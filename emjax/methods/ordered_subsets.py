"""EM on one subset of the rows after another."""

import jax.numpy as jnp
from jax import lax

from emjax.core.errors import whole_number
from emjax.core.method import Method, Report
from emjax.core.numerics import moments
from emjax.core.problem import Problem
from emjax.core.types import Array, Key, Params, Scalar
from emjax.methods.common.needs import require_additive
from emjax.methods.common.subsets import Subsets, check_count


class OrderedSubsets(Method):
    """Ordered-subsets EM: a whole EM step on each subset of the rows in turn.

    Subset j of S holds rows j, j + S, j + 2S and so on, which in tomography are evenly spaced
    views. An iteration is one pass, counted as one E-step, and the log-likelihood is evaluated
    after each. Early passes gain about as much as S steps of EM. Later ones settle on a cycle
    short of the optimum, and smaller subsets end further from it. `IncrementalEM` does converge.

    Args:
        n_subsets: the number S of subsets.

    Example:
        >>> import emjax as em
        >>> model = em.Mixture(em.Gaussian(), 2)
        >>> method = em.OrderedSubsets(2)
        >>> result = em.fit(model, em.datasets.load("faithful"), method=method)
        >>> round(float(result.log_likelihood), -1)  # The optimum is -1130.
        -1140.0

    References:
        Hudson and Larkin (1994). Accelerated image reconstruction using ordered subsets of
        projection data. IEEE Transactions on Medical Imaging.
    """

    monotone = False
    needs_rows = True

    def __init__(self, n_subsets: int) -> None:
        self.n_subsets = whole_number("n_subsets", n_subsets)

    def validate(self, problem: Problem) -> None:
        require_additive(self, problem)
        check_count("n_subsets", self.n_subsets, problem)

    def init(self, problem: Problem, params: Params, key: Key) -> Params:
        return params

    def step(self, problem: Problem, params: Params) -> tuple[Params, Report]:
        subsets = Subsets(problem, self.n_subsets, staggered=False)

        def step_on_subset(which: Array, params: Params) -> Params:
            def em_step(subset: Problem, share: Scalar) -> Params:
                # The statistics are scaled up to all the rows, so that a prior keeps its weight.
                stats, _ = subset.e_step(params)
                return problem.m_step(params, moments.scale(stats, 1 / share))

            return subsets.apply(em_step, which)

        log_likelihood = problem.e_step(params)[1]
        report = Report(params, log_likelihood, log_likelihood + problem.log_prior(params))
        new = lax.fori_loop(jnp.int32(0), jnp.int32(self.n_subsets), step_on_subset, params)
        return new, report
