"""What methods may need of a model beyond its steps, and how they say that it is lacking."""

from emjax.core.method import Method
from emjax.core.problem import Problem
from emjax.core.protocols import accepts


def require(method: Method, problem: Problem, holds: bool, need: str) -> None:
    """Raise a ``ValueError`` about ``need`` unless it ``holds``."""
    if not holds:
        raise ValueError(
            f"{type(method).__name__} needs {need}, which this {type(problem.model).__name__} "
            "lacks. Leave method out, or choose one that suits any model, such as em.SQUAREM()."
        )


def require_q(method: Method, problem: Problem) -> None:
    """Refuse a problem whose Q cannot be differentiated."""
    need = "q(params, stats, data), and on a stream statistics that add over rows"
    require(method, problem, problem.q_is_at_hand, need)


def require_temperature(method: Method, problem: Problem) -> None:
    """Refuse a model whose posterior cannot be tempered."""
    tempers = accepts(problem.model.e_step, "temperature")
    require(method, problem, tempers, "an e_step that takes temperature=")


def require_additive(method: Method, problem: Problem) -> None:
    """Refuse a model whose statistics cannot be gathered piece by piece."""
    need = "statistics that add over rows (additive = True)"
    require(method, problem, problem.model.additive, need)
