"""Checks the algebra of a model by automatic differentiation."""

import dataclasses
import fnmatch
from collections.abc import Iterable
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from emjax.analysis.checking import entries
from emjax.analysis.checking.audit import Step, StepChecks
from emjax.analysis.checking.report import CHECKS, CheckReport, Failure
from emjax.analysis.local_objective import LocalObjective
from emjax.analysis.programs import compile_ahead, effort_for, program_at
from emjax.core import parameters
from emjax.core.errors import USE_FLOAT64, DataError, Flaw
from emjax.core.model import Model, parameter_shapes, read_key
from emjax.core.problem import Problem, make_problem
from emjax.core.protocols import has_closed_form
from emjax.core.runtime.compilation import Program, program
from emjax.core.runtime.settings import entry_point
from emjax.core.types import Array, DataLike, Key, KeyLike, Params
from emjax.engine.finalize import causes
from emjax.engine.starts import Starts, draw

# A few short runs find a mistake in a formula, since it shows at almost every point.
_N_RUNS = 4
_RUN_LENGTH = 6
# The costly checks, which need second derivatives, apply only at these steps of a run.
_THOROUGH_STEPS = (0, 1, _RUN_LENGTH - 1)
# The standard deviation of the noise that is added to a start, on the log scale.
_PERTURBATION = 0.2
_OVERFLOW = Flaw("float32 cannot hold the gradient of q", f"Rescale the data, or {USE_FLOAT64}")


@entry_point
def check(model: Model, data: DataLike, *, key: KeyLike = 0, fixed: Params = None) -> CheckReport:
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
        fixed: the parameters to fix, as for `fit`.

    Returns:
        A `CheckReport`. Each of its ``failures`` names a check, the parameter at fault and the
        entries of it that are wrong.

    Raises:
        DataError: if every start collapses or overflows, which leaves nothing to test.

    Example:
        >>> import emjax as em
        >>> report = em.check(em.Mixture(em.Gaussian(), 2), em.datasets.load("faithful"))
        >>> report.ok, report.failures
        (True, ())
    """
    bound, problem = make_problem(model, data, fixed)
    checker = _Checker(problem)
    endings = [checker.run(start) for start in random_starts(problem, read_key(key))]
    if not checker.n_steps and isinstance(flaw := endings[0], Flaw):
        raise DataError(f"The model cannot be checked on this data: {flaw.cause}. {flaw.cure}.")
    # A correct model may empty a component and divide by zero, but not from every start.
    breakdowns = [ending for ending in endings if isinstance(ending, Failure)]
    if len(breakdowns) == len(endings):
        checker.record(breakdowns[:1])
    else:
        checker.check_all_runs()
    return CheckReport(
        repr(bound), checker.n_steps, checker.failures(), checker.partial, checker.waived
    )


def random_starts(problem: Problem, key: Key) -> list[Params]:
    """Draw the model's own starts, and perturb all but the first.

    A symmetric start, such as one with equal weights, can hide a mistake in a formula.
    """
    batch = jax.device_get(_compile_programs(problem, key)(problem, key))
    starts = [jax.tree.map(lambda leaf, i=i: leaf[i, ...], batch) for i in range(_N_RUNS)]
    generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    stats = Step.take(problem, starts[0]).stats

    # Only the coordinates of Q are used here, since the checks compile that function anyway.
    def perturb(start: Params) -> Params:
        q = LocalObjective.of_q(problem, start, stats)
        vector = _PERTURBATION * generator.normal(size=len(q.names))
        return q.evaluate(vector * q.unitless).params

    return [starts[0], *map(perturb, starts[1:])]


def _compile_programs(problem: Problem, key: Key) -> Program:
    """Start compiling a check's programs side by side, and return the one that draws starts."""
    shapes = parameter_shapes(problem.model, problem.data)
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    compile_ahead(drawing := program(_draw, problem, key, effort=effort_for(problem, blank)))
    compile_ahead(stepping := Step.program(problem, blank))
    compile_ahead(LocalObjective.of_q(problem, blank, stepping.outputs.stats).program)
    return drawing


class _Checker:
    """Checks several runs of EM, and keeps the first failure of each check and parameter."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.n_steps = 0
        names = list(parameters.named(parameter_shapes(problem.model, problem.data)))
        self.partial = _partial(problem, names)
        self.waived = _waived(problem.model, all_partial=len(self.partial) == len(names))
        self._found: dict[tuple[str, str | None], Failure] = {}
        self._first_step: StepChecks | None = None
        self._moved: set[str] = set()
        self._has_finite_score = False

    def run(self, start: Params) -> Failure | Flaw | None:
        """Check a run from ``start``, and record its failures.

        Returns:
            The reason why the run broke down, if it did: a `Failure` for NaN or an invalid start,
            or a `Flaw` for a collapse. The caller decides whether the model is to blame.
        """
        if invalid := self._check_start(start):
            return invalid
        step = Step.take(self.problem, start)
        if not np.isfinite(step.objective):
            message = f"the objective is {step.objective} at the values of init."
            return Failure.invalid(None, message)
        for index in range(_RUN_LENGTH):
            checks = StepChecks(self.problem, step, self.partial)
            following = Step.take(self.problem, step.new)
            violations = [] if "constraints" in self.waived else list(checks.constraints())
            thorough = index in _THOROUGH_STEPS or checks.singular
            found = violations or self._check_step(checks, following, thorough=thorough)
            non_finite = checks.non_finite()
            if (found or non_finite) and (flaw := self._excuse(checks)):
                return flaw
            self._count_step(checks)
            self.record(found)
            if violations:
                return None
            if non_finite or checks.singular or not np.isfinite(following.objective):
                return non_finite
            step = following
        return None

    def check_all_runs(self) -> None:
        """Make the checks that need all steps: for parameters that never move, and NaN scores."""
        if self._first_step is not None and self._first_step.non_finite() is None:
            unmoved = [name for name in self.partial if name not in self._moved]
            self.record(self._first_step.stalls(unmoved))
        if not self._has_finite_score:
            self.waived.setdefault("fisher", "the gradient of the log-likelihood is NaN")

    def record(self, failures: Iterable[Failure]) -> None:
        """Keep those of ``failures`` that are new and not waived."""
        for failure in failures:
            if failure.check not in self.waived:
                self._found.setdefault((failure.check, failure.parameter), failure)

    def failures(self) -> tuple[Failure, ...]:
        """Return all failures, in the order of the checks.

        If just one parameter is at fault, the failures that name none are attributed to it.
        """
        found = sorted(self._found.values(), key=lambda failure: list(CHECKS).index(failure.check))
        at_fault = {failure.parameter for failure in found} - {None}
        if len(at_fault) == 1:
            (name,) = at_fault
            distinct = [f for f in found if f.parameter or (f.check, name) not in self._found]
            found = [dataclasses.replace(failure, parameter=name) for failure in distinct]
        return tuple(found)

    def _count_step(self, checks: StepChecks) -> None:
        """Count a step, and note what `check_all_runs` needs to know of it."""
        self.n_steps += 1
        self._first_step = self._first_step or checks
        self._moved |= checks.moved()
        score = jax.tree.leaves(checks.step.score)
        self._has_finite_score |= all(np.isfinite(leaf).all() for leaf in score)

    def _check_start(self, start: Params) -> Failure | None:
        """Return a failure if ``start`` is invalid. A broken constraint is also recorded."""
        for name, value in parameters.named(start).items():
            if not (finite := np.isfinite(value)).all():
                return Failure.invalid(name, "the value from init must be finite.", value, ~finite)
            constraint = parameters.constraint_of(self.problem.model.constraints, name)
            if expected := constraint.violation(value):
                message = f"the value from init must be {expected}."
                failure = Failure.invalid(name, message, value, entries.invalid(constraint, value))
                self.record([failure])
                return failure
        return None

    def _check_step(self, checks: StepChecks, following: Step, *, thorough: bool) -> list[Failure]:
        found = [*checks.ascent(), *checks.monotonicity(following)]
        if thorough and not {"stationarity", "maximum"} <= self.waived.keys():
            known = [name for check, name in self._found if check == "stationarity"]
            found += checks.optimality(known)
        if thorough and "fisher" not in self.waived:
            found += checks.fisher()
        return [failure for failure in found if failure.check not in self.waived]

    def _excuse(self, checks: StepChecks) -> Flaw | None:
        """Return the overflow or collapse, if any, after which no formula need hold any more."""
        if checks.overflows():
            return _OVERFLOW
        arguments = self.problem, checks.step.old
        flags = jax.device_get(program_at(_flaws, *arguments)(*arguments))
        flaws = zip(causes(self.problem), flags, strict=True)
        return next((flaw for flaw, found in flaws if found and flaw.fatal), None)


@runtime_checkable
class HasOwnParameters(Protocol):
    """A model that wraps a family, and lists in ``own`` the parameters that it adds itself."""

    own: tuple[str, ...]


def _partial(problem: Problem, names: list[str]) -> tuple[str, ...]:
    """Return the names of the parameters that the M-step does not claim to maximise."""
    model = problem.model
    if not has_closed_form(model, with_fixed=bool(problem.fixed)):
        return tuple(names)
    declared = model.partial_m_step
    patterns = [declared] if isinstance(declared, str) else list(declared)
    # A wildcard comes from the model's family, so it does not cover the model's own parameters.
    own = model.own if isinstance(model, HasOwnParameters) else ()

    def matches(name: str, pattern: str) -> bool:
        by_prefix = f"{name}.".startswith(f"{pattern}.")
        return by_prefix or (name not in own and fnmatch.fnmatch(name, pattern))

    return tuple(name for name in names if any(matches(name, pattern) for pattern in patterns))


def _waived(model: Model, *, all_partial: bool) -> dict[str, str]:
    """Return the checks that do not apply, with the reasons."""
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


def _draw(problem: Problem, key: Key) -> Params:
    index = jnp.arange(_N_RUNS, dtype=jnp.int32)
    return draw(problem, Starts.read(problem, None), key, index, 0 * index)


def _flaws(problem: Problem, params: Params) -> Array:
    return jnp.array(list(problem.model.flaws(params, problem.data, problem.fixed).values()), bool)
