"""The method that ``method=None`` stands for."""

import jax

from emjax.core.method import Method
from emjax.core.model import parameter_shapes
from emjax.core.problem import Problem
from emjax.core.protocols import has_closed_form
from emjax.core.types import PyTree
from emjax.methods.em import EM
from emjax.methods.quasi_newton import QuasiNewton
from emjax.methods.square_root_bfgs import SquareRootBFGS
from emjax.methods.squarem import SQUAREM

# From this many numbers in the data, in all and for each parameter, E-steps outweigh the rest.
_LARGE = 20_000
_LARGE_PER_PARAMETER = 50


def default_method(problem: Problem) -> Method:
    """The monotone method that reaches an optimum of ``problem`` soonest.

    Quasi-Newton needs the fewest E-steps, and SQUAREM the least work beside them, in compiling and
    in each step. So the first is for large data and the second for the rest. Both crawl where
    a variance goes to zero, so models that declare this have a method of their own.
    """
    model = problem.model
    # Without declared constraints, an invalid point such as a negative weight may have a finite and
    # higher likelihood. A gradient M-step would find it anyway, but a closed form never does.
    unguarded = not model.constraints and has_closed_form(model)
    if model.sampled or unguarded:
        return EM()
    has_gradient = model.monotone and problem.q_is_at_hand
    if has_gradient and model.variances_may_vanish:
        return SquareRootBFGS()
    enough = max(_LARGE, _LARGE_PER_PARAMETER * _size(parameter_shapes(model, problem.data)))
    return QuasiNewton() if has_gradient and _size(problem.data) >= enough else SQUAREM()


def _size(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))
