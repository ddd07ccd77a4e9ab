"""Checks that a model offers what a method needs, with one wording for the error."""

from emjax.core.method import Method
from emjax.core.problem import Problem
from emjax.core.protocols import Enumerable, has_log_joints, has_temperature


def require_q(method: Method, problem: Problem) -> None:
    """Refuse a problem whose Q cannot be differentiated."""
    need = "q(params, stats, data), and on a stream statistics that add over rows"
    _require(method, problem, problem.has_traceable_q, need)


def require_temperature(method: Method, problem: Problem) -> None:
    """Refuse a model whose posterior cannot be tempered."""
    _require(method, problem, has_temperature(problem.model), "an e_step that takes temperature=")


def require_additive(method: Method, problem: Problem) -> None:
    """Refuse a model whose statistics cannot be summed over subsets of the rows."""
    need = "statistics that add over rows (additive = True)"
    _require(method, problem, problem.model.additive, need)


def require_enumerable(method: Method, problem: Problem) -> None:
    """Refuse a model that cannot list the values of each row's latent variable."""
    enumerable = isinstance(problem.model, Enumerable) and has_log_joints(problem.model)
    need = "a latent that can be enumerated by row (log_joints and statistics)"
    _require(method, problem, enumerable, need)


def _require(method: Method, problem: Problem, satisfied: bool, need: str) -> None:
    if not satisfied:
        raise ValueError(
            f"{type(method).__name__} needs {need}, which this {type(problem.model).__name__} "
            "lacks. Leave method out, or choose one that suits any model, such as em.SQUAREM()."
        )
