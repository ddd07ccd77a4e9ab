"""The arguments of a fit, validated once."""

import numbers

import jax
import numpy as np

from emjax.core import numerics
from emjax.core.data.containers import to_device
from emjax.core.errors import whole_number
from emjax.core.method import Method
from emjax.core.model import Model, read_key
from emjax.core.module import Module
from emjax.core.problem import Problem
from emjax.core.types import Key, KeyLike, Params
from emjax.engine.starts import Starts
from emjax.engine.stopping import RULES, Rule
from emjax.methods.default import default_method

DEFAULT_MAX_ITER = 10_000
# A fit that was not told how many restarts to run may run up to this many times its default.
_MOST_RESTARTS = 4


class Options(Module):
    """The arguments of `fit` or `solve`, with their defaults filled in.

    Attributes:
        model: the bound model, with the attributes that only the host needs, such as names.
        problem: the model without those, the prepared data and the fixed parameters.
        method: the one that runs.
        rule: the stopping rule.
        key: the source of all randomness.
        starts: the ``init`` argument.
        restarts: how many restarts run at first.
        most_restarts: how many may run while the best optimum is in doubt.
        max_iter: the most iterations of a restart.
    """

    model: Model
    problem: Problem
    method: Method
    rule: Rule
    key: Key
    starts: Starts
    restarts: int
    most_restarts: int
    max_iter: int

    @property
    def may_converge(self) -> bool:
        """False if ``tol`` is zero, so that every restart runs for ``max_iter`` iterations."""
        return float(self.rule.tol) > 0

    @property
    def reorder(self) -> bool:
        """Whether components may be sorted: neither ``init`` nor ``fixed`` told them apart."""
        return not (self.starts.common or self.starts.separate or self.problem.fixed)


def read_options(
    model: Model,
    problem: Problem,
    *,
    key: KeyLike = 0,
    restarts: int | None = None,
    init: Params | str = None,
    method: Method | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    stop: str | type[Rule] = "likelihood",
    default_restarts: int | None = None,
) -> Options:
    """Validate the options for a problem, and fill in their defaults."""
    starts = Starts.read(problem, init)
    # A sampled likelihood is too noisy to tell whether two restarts agree.
    may_go_on = restarts is None and not (starts.count or starts.complete or model.sampled)
    if restarts is None:
        restarts = starts.count or (
            1 if starts.complete else default_restarts or model.default_restarts
        )
    restarts = whole_number("restarts", restarts)
    if starts.count not in (None, restarts):
        raise ValueError(f"restarts is {restarts}, but init holds {starts.count} starts.")
    method = default_method(problem) if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be a method such as em.EM(), or None, not {method!r}.")
    method = method.suited_to(problem)
    method.validate(problem)
    max_iter = DEFAULT_MAX_ITER if max_iter is None else whole_number("max_iter", max_iter, 0)
    rule = _read_rule(stop, tol, max_iter)
    # A default of one restart stands for a likelihood with one optimum.
    most = restarts * _MOST_RESTARTS if may_go_on and restarts > 1 else restarts
    return Options(
        model, problem, to_device(method), rule, read_key(key), starts, restarts, most, max_iter
    )


def _read_rule(stop: str | type[Rule], tol: float | None, max_iter: int) -> Rule:
    rule = RULES.get(stop) if isinstance(stop, str) else stop
    if not (isinstance(rule, type) and issubclass(rule, Rule)):
        raise ValueError(f"stop must be one of {list(RULES)}, not {stop!r}.")
    tol = rule.default_tol if tol is None else tol
    limit = np.array(min(max_iter, 2**31 - 1), np.int32)
    if numerics.is_traced(tol):
        return rule(to_device(tol), limit)
    if not isinstance(tol, numbers.Real | jax.Array | np.ndarray) or not float(tol) >= 0:
        raise ValueError(f"tol must be a number of zero or more, not {tol!r}.")
    # A tolerance too small for the precision must not turn into "never stop".
    tol = max(float(tol), float(np.finfo(numerics.float_dtype()).tiny)) if tol else 0.0
    return rule(np.array(tol, numerics.float_dtype()), limit)
