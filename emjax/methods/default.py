"""The method that ``method=None`` stands for."""

import jax
import numpy as np

from emjax.core import numerics
from emjax.core.family import Family
from emjax.core.method import Method
from emjax.core.model import Model, parameter_shapes
from emjax.core.module import is_built_in
from emjax.core.problem import Problem
from emjax.core.projection import Projectable
from emjax.core.protocols import has_closed_form, overrides
from emjax.core.types import PyTree
from emjax.methods.em import EM
from emjax.methods.hybrid_em import HybridEM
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
    zero, so a model that declares ``variances_may_vanish`` gets `SquareRootBFGS`. All three take
    an M-step after every E-step. Where the M-step is gradient ascent, `HybridEM` needs few.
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
    if problem.has_traceable_q and _m_step_is_gradient_ascent(problem):
        return HybridEM()
    enough = max(_LARGE, _LARGE_PER_PARAMETER * _size(parameter_shapes(model, problem.data)))
    is_large = _size(problem.data) >= enough
    # A line search differentiates the projection onto the constraints, and that is slow if it
    # iterates, as it does for covariances that share a volume, shape or orientation.
    projection_iterates = any(isinstance(c, Projectable) for c in model.constraints.values())
    return QuasiNewton() if has_gradient and is_large and not projection_iterates else SQUAREM()


def _m_step_is_gradient_ascent(problem: Problem) -> bool:
    """Whether the M-step is the default one of `Model`, or that of `Family` in a mixture or HMM."""
    model = problem.model
    if is_built_in(model):
        return False
    return not has_closed_form(model, with_fixed=bool(problem.fixed)) or _has_default_family(model)


def _has_default_family(model: Model) -> bool:
    """Whether the model only adds probabilities to components that gradient ascent fits."""
    if not is_built_in(type(model).m_step) or not _has_finite_mode(getattr(model, "prior", None)):
        return False
    family = getattr(model, "family", None)
    if isinstance(family, Model):
        return _has_default_family(family)
    is_default = isinstance(family, Family) and not overrides(family, Family, "maximize")
    return is_default and getattr(family, "partial_m_step", ()) == ("*",)


def _has_finite_mode(prior: object) -> bool:
    """Whether a prior on probabilities, or None, is known to have a bounded density.

    With a concentration below 1 the objective is infinite where a probability is zero. The closed
    form sets such a probability to zero, but gradient ascent would chase it for ever.
    """
    concentration = getattr(prior, "concentration", 1)
    return not numerics.is_traced(concentration) and bool((np.asarray(concentration) >= 1).all())


def _size(tree: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))
