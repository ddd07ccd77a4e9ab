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

# Data is large if it holds this many numbers, in all and for each parameter. The E-steps then cost
# more than the rest of a step.
_LARGE = 20_000
_LARGE_PER_PARAMETER = 50


def default_method(problem: Problem) -> Method:
    """Choose the method that reaches an optimum of ``problem`` soonest.

    `QuasiNewton` needs the fewest E-steps, so it suits large data. `SQUAREM` compiles faster and
    does less work between E-steps, so it suits the rest. Both are slow where a variance goes to
    zero, so a model that declares ``variances_may_vanish`` gets `SquareRootBFGS`.
    """
    model = problem.model
    # If a model declares no constraints, an extrapolation may reach an invalid point, such as a
    # negative weight, whose likelihood is finite and higher. A closed-form M-step never goes there,
    # so plain EM is safe. A gradient M-step would go there anyway, and loses nothing by speed.
    unsafe_to_extrapolate = not model.constraints and has_closed_form(model)
    if model.sampled or unsafe_to_extrapolate:
        return EM()
    has_gradient = model.monotone and problem.has_traceable_q
    if has_gradient and model.variances_may_vanish:
        return SquareRootBFGS()
    enough = max(_LARGE, _LARGE_PER_PARAMETER * _size(parameter_shapes(model, problem.data)))
    is_large = _size(problem.data) >= enough
    return QuasiNewton() if has_gradient and is_large else SQUAREM()


def _size(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))
