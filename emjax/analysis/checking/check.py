"""Checks the algebra of a model by automatic differentiation."""

import dataclasses
import fnmatch
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from emjax.analysis.checking.audit import Audit, Step
from emjax.analysis.checking.report import CHECKS, CheckReport, Failure
from emjax.analysis.local_objective import Surface
from emjax.core import parameters
from emjax.core.errors import USE_FLOAT64, DataError, Flaw
from emjax.core.model import Model, parameter_shapes, read_key
from emjax.core.problem import Problem, make_problem
from emjax.core.protocols import has_closed_form
from emjax.core.types import Array, Key, Params
from emjax.engine.finalize import causes
from emjax.engine.starts import Starts, draw

N_RUNS = 4
_RUN_LENGTH = 6
# The steps of a run at which derivatives are examined. The cheaper checks apply to all.
_EXAMINED = (0, 1, _RUN_LENGTH - 1)
_JITTER = 0.2
_OVERFLOW = Flaw("float32 cannot hold the gradient of q", f"Rescale the data, or {USE_FLOAT64}")


def check(model: Model, data: Any, *, key: Any = 0, fixed: Any = None) -> CheckReport:
    """Test the E-step and the M-step of ``model`` against its own ``q`` and log-likelihood.

    Along short runs from several random starts, it confirms that the M-step's output satisfies
    the constraints, is stationary for Q plus the log prior (with the Karush-Kuhn-Tucker conditions
    on a boundary) and is a maximum; that the E-step obeys Fisher's identity; and that neither Q
    nor the objective falls. Thresholds follow the precision and not the data's units. float64
    resolves errors of about one part in a million, and float32 of about one in a hundred.

    Args:
        model: what to check. Its ``partial_m_step`` and ``waived_checks`` say what not to demand.
        data: as for `fit`. A few hundred rows are enough.
        key: an int or a JAX key, which draws the starts.
        fixed: parameters to hold, as for `fit`.

    Returns:
        A report with ``ok`` and ``failures``, each of which has ``check`` and ``parameter``.

    Raises:
        DataError: if every start collapses or overflows, which leaves nothing to test.
    """
    bound, problem = make_problem(model, data, fixed)
    inquiry = _Inquiry(problem)
    endings = [inquiry.run(start) for start in random_starts(problem, read_key(key))]
    if not inquiry.n_steps and isinstance(flaw := endings[0], Flaw):
        raise DataError(f"The model cannot be checked on this data: {flaw.cause}. {flaw.cure}.")
    # A correct model may empty a component and divide by zero, but not from every start.
    if all(isinstance(ending, Failure) for ending in endings):
        inquiry.record(endings[:1])
    else:
        inquiry.conclude()
    return CheckReport(
        repr(bound), inquiry.n_steps, inquiry.failures(), inquiry.partial, inquiry.waived
    )


def random_starts(problem: Problem, key: Key) -> list[Params]:
    """The model's own starts. All but the first are shaken, since symmetry can hide a slip."""
    batch = jax.device_get(_draw(problem, key))
    starts = [jax.tree.map(lambda leaf, i=i: leaf[i, ...], batch) for i in range(N_RUNS)]
    generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    stats = Step.take(problem, starts[0]).stats

    def shake(start: Params) -> Params:
        surface = Surface.of_q(problem, start, stats)
        vector = _JITTER * generator.normal(size=len(surface.owners))
        return surface.probe(vector * surface.unitless).params

    return [starts[0], *map(shake, starts[1:])]


class _Inquiry:
    """Collects the first failure of each check and parameter over several runs."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.n_steps = problem, 0
        names = list(parameters.named(parameter_shapes(problem.model, problem.data)))
        self.partial = _partial(problem, names)
        self.waived = _waived(problem.model, all_partial=len(self.partial) == len(names))
        self._found: dict[tuple[str, str | None], Failure] = {}
        self._first: Audit | None = None
        self._moved: set[str] = set()
        self._has_score = False

    def run(self, start: Params) -> Failure | Flaw | None:
        """Examine a run from ``start``. Returns why it broke down, if it did."""
        if invalid := self._invalid(start):
            return invalid
        step = Step.take(self.problem, start)
        if not np.isfinite(step.objective):
            return Failure.invalid(
                None, f"the objective is {step.objective} at the values of init."
            )
        for index in range(_RUN_LENGTH):
            audit = Audit(self.problem, step, self.partial)
            following = Step.take(self.problem, step.new)
            found = [] if "constraints" in self.waived else list(audit.constraints())
            ended = bool(found)
            found = found or self._examine(audit, following, thorough=index in _EXAMINED)
            breakdown = audit.breakdown()
            if (found or breakdown) and (flaw := self._flaw(audit)):
                return flaw
            self.n_steps += 1
            self._watch(audit)
            self.record(found)
            if breakdown or ended or audit.singular or not np.isfinite(following.objective):
                return None if ended else breakdown
            step = following
        return None

    def conclude(self) -> None:
        """Judge what no single step shows."""
        if self._first is not None and self._first.breakdown() is None:
            self.record(list(self._first.stalls([n for n in self.partial if n not in self._moved])))
        if not self._has_score:
            self.waived.setdefault("fisher", "the gradient of the log-likelihood is NaN")

    def record(self, failures: list[Any]) -> None:
        """Keep those of ``failures`` that are new."""
        for failure in failures:
            if failure.check not in self.waived:
                self._found.setdefault((failure.check, failure.parameter), failure)

    def failures(self) -> tuple[Failure, ...]:
        """All that failed. A fall is put down to the parameter at fault, if there is just one."""
        found = sorted(self._found.values(), key=lambda failure: list(CHECKS).index(failure.check))
        blamed = {failure.parameter for failure in found} - {None}
        if len(blamed) == 1:
            (name,) = blamed
            kept = [f for f in found if f.parameter or (f.check, name) not in self._found]
            found = [dataclasses.replace(failure, parameter=name) for failure in kept]
        return tuple(found)

    def _watch(self, audit: Audit) -> None:
        self._first = self._first or audit
        self._moved |= audit.moved()
        self._has_score |= all(np.isfinite(a).all() for a in jax.tree.leaves(audit.step.score))

    def _examine(self, audit: Audit, following: Step, *, thorough: bool) -> list[Failure]:
        found = [*audit.ascent(), *audit.monotonicity(following)]
        thorough = thorough or audit.singular
        if thorough and not {"stationarity", "maximum"} <= self.waived.keys():
            found += audit.optimality([name for c, name in self._found if c == "stationarity"])
        if thorough and "fisher" not in self.waived:
            found += audit.fisher()
        return [failure for failure in found if failure.check not in self.waived]

    def _invalid(self, start: Params) -> Failure | None:
        for name, value in parameters.named(start).items():
            constraint = parameters.constraint_of(self.problem.model.constraints, name)
            if valid := constraint.violation(value) if np.isfinite(value).all() else "finite":
                failure = Failure.invalid(name, f"the value from init must be {valid}.", value)
                self.record([] if valid == "finite" else [failure])
                return failure
        return None

    def _flaw(self, audit: Audit) -> Flaw | None:
        """What excuses a step: once the fit has collapsed, no formula need hold any more."""
        if audit.overflows():
            return _OVERFLOW
        flags = jax.device_get(_flaws(self.problem, audit.step.old))
        flaws = zip(causes(self.problem), flags, strict=True)
        return next((flaw for flaw, found in flaws if found and flaw.fatal), None)


@runtime_checkable
class HasOwnParameters(Protocol):
    """A model that wraps a family, and lists in ``own`` the parameters that it adds itself."""

    own: tuple[str, ...]


def _partial(problem: Problem, names: list[str]) -> tuple[str, ...]:
    """The parameters that the M-step does not claim to maximise."""
    model = problem.model
    if not has_closed_form(model, with_fixed=bool(problem.fixed)):
        return tuple(names)
    declared = model.partial_m_step
    patterns = [declared] if isinstance(declared, str) else list(declared)
    # A wildcard comes from a part of the model, and says nothing of the model's own parameters.
    own = model.own if isinstance(model, HasOwnParameters) else ()
    others = [name for name in names if name not in own]
    matched = {name for pattern in patterns for name in fnmatch.filter(others, pattern)}
    matched |= {name for name in names for p in patterns if f"{name}.".startswith(f"{p}.")}
    return tuple(name for name in names if name in matched)


def _waived(model: Model, *, all_partial: bool) -> dict[str, str]:
    """The checks that do not apply, with the reasons."""
    waived = dict(model.waived_checks)
    if unknown := waived.keys() - CHECKS.keys():
        raise ValueError(
            f"{type(model).__name__}.waived_checks names {unknown.pop()!r}; the checks are "
            f"{', '.join(CHECKS)}."
        )
    if all_partial:
        waived = dict.fromkeys(["stationarity", "maximum"], "the M-step is partial") | waived
    if not model.monotone:
        reason = "the objective leaves out what regularises the M-step"
        waived = dict.fromkeys(["fisher", "monotonicity"], reason) | waived
    return waived


@jax.jit
def _draw(problem: Problem, key: Key) -> Params:
    index = jnp.arange(N_RUNS, dtype=jnp.int32)
    return draw(problem, Starts.read(problem, None), key, index, 0 * index)


@jax.jit
def _flaws(problem: Problem, params: Params) -> Array:
    return jnp.array(list(problem.model.flaws(params, problem.data, problem.fixed).values()), bool)
