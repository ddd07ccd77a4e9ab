"""The checks of a single EM step, and the search for the parameter at fault."""

import contextlib
from collections.abc import Collection, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from emjax.analysis.checking import entries
from emjax.analysis.checking.counterexamples import (
    Counterexample,
    LocalSearch,
    choose_coordinates,
    exceeds,
    with_values,
)
from emjax.analysis.checking.report import Failure, indices_of
from emjax.analysis.local_objective import (
    LocalObjective,
    differentiate,
    largest_deviation,
    neighbours,
    stop_gradient_on_boundary,
    sum_rounding,
)
from emjax.analysis.programs import program_at
from emjax.core import numerics, parameters
from emjax.core.data.containers import to_device
from emjax.core.problem import Problem
from emjax.core.runtime.compilation import Program
from emjax.core.types import Params, Scalar, Stats

# Rounding may carry a value that belongs on a boundary just beyond it. A value is invalid only if
# it is still outside after going this share of the way back to its old value.
_BOUNDARY_SLACK = 1e-3
# Two gradients differ only if they do so by this many times their measured rounding error. The
# margin is wide because that error is measured at very few points.
_GRADIENT_MARGIN = 32


class Step(NamedTuple):
    """One EM step.

    Attributes:
        old: the parameters before the step.
        objective: the objective at ``old``.
        score: its gradient there.
        stats: the E-step's statistics.
        new: the M-step's result.
        n_observations: the sample size, at least 1.
    """

    old: Params
    objective: Scalar
    score: Params
    stats: Stats
    new: Params
    n_observations: Scalar

    @staticmethod
    def program(problem: Problem, params: Params) -> Program:
        """Return the program behind `take`."""
        return program_at(_take, problem, params)

    @classmethod
    def take(cls, problem: Problem, params: Params) -> "Step":
        """Take a step from ``params``. All but the statistics are copied to the host."""
        step = cls.program(problem, params)(problem, params)
        return jax.device_get(step._replace(stats=None))._replace(stats=step.stats)


def _take(problem: Problem, params: Params) -> Step:
    def evaluate(params: Params) -> tuple[Scalar, tuple[Scalar, Stats]]:
        params = stop_gradient_on_boundary(problem, params)
        stats, log_likelihood = problem.e_step(params)
        objective = log_likelihood + problem.log_prior(params)
        return objective, (objective, stats)

    score, (objective, stats) = differentiate(evaluate, params)
    new = problem.m_step(params, stats)
    return Step(params, objective, score, stats, new, jnp.maximum(problem.n_observations(), 1))


class StepChecks:
    """The checks of one EM step. Each yields the failures that it finds.

    Attributes:
        old: the parameters before the step, by name.
        new: the parameters after the step, by name.
        partial: the names of the parameters that the M-step only claims to improve.
        exact: the names of the others, in which it claims to maximise Q.
        q_old: Q plus the log prior, centred on the old parameters.
        q_new: the same function, centred on the new ones, or just short of them if ``singular``.
        singular: whether Q is not finite at the new parameters.
    """

    def __init__(self, problem: Problem, step: Step, partial: Collection[str]) -> None:
        self.problem = problem
        self.step = step
        self.n = float(step.n_observations)
        self.old = parameters.named(step.old)
        self.new = parameters.named(step.new)
        self.partial = list(partial)
        self.exact = [name for name in self.old if name not in partial]
        self.q_old = LocalObjective.of_q(problem, step.old, step.stats)
        self.q_new = self.q_old.at(step.new)
        self.singular = not np.isfinite(self.q_new.value)
        if self.singular:
            # A correct step can end on a singularity, such as a zero variance. Q then still rises
            # towards it. If the zero is a mistake, Q is low next to it, and the checks will fail.
            self.q_new = self.q_old.at(self._short_of_new(np.sqrt(numerics.epsilon())))

    def moved(self) -> set[str]:
        """Return the names of the parameters that the step changed by more than rounding."""
        return {name for name in self.new if not _same(self.new[name], self.old[name])}

    def non_finite(self) -> Failure | None:
        """Report NaN or infinity in the step. A correct model may meet these from some starts."""
        for name, value in self.new.items():
            if not (finite := np.isfinite(value)).all():
                return Failure.invalid(name, "the M-step's value must be finite.", value, ~finite)
        if not np.isfinite(value := self.q_old.value):
            return Failure.invalid(None, f"q is {value} at the point of its own E-step.")
        if not np.isfinite(self.q_new.value):
            return Failure.invalid(None, f"q is {self.q_new.value} at the M-step's value.")
        if names := self.q_old.names[~np.isfinite(self.q_old.gradient)].tolist():
            message = "the gradient of q is NaN. In jnp.where, both branches must be finite."
            return Failure.invalid(names[0], message)
        return None

    def overflows(self) -> bool:
        """Whether the gradient of Q is not finite in float32, but is finite in float64."""
        if numerics.float_dtype() == np.float64 or np.isfinite(self.q_old.gradient).all():
            return False
        # A model that insists on float32 raises a TypeError.
        with contextlib.suppress(TypeError), jax.enable_x64(True):
            problem, step = to_device(jax.device_get((self.problem, self.step)))
            q = LocalObjective.of_q(problem, step.old, step.stats)
            return bool(np.isfinite(q.gradient).all())
        return False

    def constraints(self) -> Iterator[Failure]:
        """Check that the M-step keeps constraints and fixed entries. `non_finite` reports NaN."""
        inside = parameters.named(self._short_of_new(_BOUNDARY_SLACK))
        fixed = jax.device_get(self.problem.fixed)
        for name, value in self.new.items():
            if not np.isfinite(value).all():
                continue
            constraint = parameters.constraint_of(self.problem.model.constraints, name)
            is_fixed = np.asarray(parameters.is_fixed(fixed, name, value))
            if not _same(value[is_fixed], self.old[name][is_fixed]):
                message = "the M-step changed a fixed entry."
                wrong = is_fixed & (value != self.old[name])
            elif (expected := constraint.violation(value)) and constraint.violation(inside[name]):
                message = f"the M-step's value must be {expected}."
                wrong = entries.invalid(constraint, value)
            else:
                continue
            best = self._numerical_m_step(self.old)
            yield self._failure("constraints", name, np.nan, message, best, wrong)

    def optimality(self, known: Collection[str | None]) -> Iterator[Failure]:
        """Check that the M-step maximises Q in the exact parameters.

        ``known`` names the parameters that have already failed. If no other is wrong, they are not
        reported again, which saves the numerical M-step.
        """
        if not np.isfinite(self.q_new.value):
            return
        search = LocalSearch(self.q_new, self.n, self.exact)
        found = {
            name: higher
            for name in self.exact
            if (higher := search.by_slope(name) or search.off_boundary(name, self.step.old))
        }
        if not found and (saddle := search.by_curvature()):
            name, higher = saddle
            message = f"Q is flat there but curves upwards, and rises by {higher.gain:.3g} nats."
            best = self._numerical_m_step(self.exact, higher)
            yield self._failure("maximum", name, higher.gain, message, best)
        if found.keys() <= set(known):
            return

        # An error in one parameter gives Q a slope in others, even if those have the right values.
        # So a parameter is at fault if putting its value into the true maximum lowers Q.
        best = self._numerical_m_step(self.exact, max(found.values(), key=lambda c: c.gain))
        at_fault = [
            name
            for name in found
            if exceeds(best.value, self._q_with(best.origin, self.new, [name]), self.n)
        ]
        for name in at_fault or found:
            message = f"changing it alone raises Q by {found[name].gain:.3g} nats."
            yield self._failure("stationarity", name, found[name].gain, message, best)

    def ascent(self) -> Iterator[Failure]:
        """Check that neither the update of a partial parameter nor the whole step lowers Q."""
        # An update is suspect if it lowers Q both when it is made last and when it is made alone.
        falls = {}
        for name in self.partial:
            without = self._q_with(self.q_new.origin, self.old, [name])
            if exceeds(without.value, self.q_new, self.n):
                alone = self._q_with(self.step.old, self.new, [name])
                if exceeds(self.q_old.value, alone, self.n):
                    falls[name] = without.value - self.q_new.value
        # Parameters that move together may each overshoot, so long as together they raise Q.
        without_any = self._q_with(self.q_new.origin, self.old, self.partial)
        if falls and exceeds(without_any.value, self.q_new, self.n):
            for name, fall in falls.items():
                message = f"its update lowers Q by {fall:.3g} nats."
                yield Failure("ascent", name, fall, message, self.new[name])
        elif exceeds(self.q_old.value, self.q_new, self.n):
            fall = self.q_old.value - self.q_new.value
            yield Failure("ascent", None, fall, f"the M-step lowers Q by {fall:.3g} nats.")

    def stalls(self, names: Collection[str]) -> Iterator[Failure]:
        """Check that Q has no slope in ``names``, the parameters that no M-step has changed."""
        search = LocalSearch(self.q_new, self.n, names)
        for name in names:
            if higher := search.by_slope(name):
                message = f"it never changes, though Q could rise by {higher.gain:.3g} nats."
                best = self._numerical_m_step([name], higher)
                yield self._failure("ascent", name, higher.gain, message, best)

    def fisher(self) -> Iterator[Failure]:
        """Check Fisher's identity: at the point of its E-step, Q has the objective's gradient."""
        gap = self._gradient_gap(self.step)
        indices = choose_coordinates(gap, self.old)
        difference = gap.gradient[indices]
        q_slope = self.q_old.gradient[indices]
        larger_slope = np.maximum(abs(q_slope), abs(q_slope - difference))
        relative = numerics.divide(abs(difference), larger_slope)

        # A difference must pass three tests, the cheapest first. It must be large relative to the
        # slopes, and not so small that its square underflows.
        tiny = np.sqrt(np.finfo(numerics.float_dtype()).tiny)
        wrong = (relative > np.sqrt(numerics.epsilon())) & (abs(difference) > tiny)
        # Near an optimum both slopes vanish, so it must also be worth more nats than rounding.
        curvature = abs(self.q_old.information(indices[wrong]).diagonal())
        wrong[wrong] = difference[wrong] ** 2 > 2 * curvature * sum_rounding(0, self.n)
        # And it must not change much when the parameters are rounded differently.
        if wrong.any():
            steps = [Step.take(self.problem, p) for p in neighbours(self.problem, self.step.old)]
            others = [self._gradient_gap(step).gradient for step in steps]
            noise = largest_deviation(gap.gradient, others)[indices]
            wrong &= abs(difference) > _GRADIENT_MARGIN * noise

        for name in self.old:
            if (wrong_here := wrong & (gap.names[indices] == name)).any():
                worst = float(relative[wrong_here].max())
                message = (
                    f"the gradients of Q and of the log-likelihood differ by {100 * worst:.3g}%, "
                    "so the statistics, q or the log-likelihood is wrong."
                )
                moved = entries.moved_by(gap, name, indices[wrong_here])
                yield Failure("fisher", name, worst, message, entries=indices_of(moved))

    def monotonicity(self, following: Step) -> Iterator[Failure]:
        """Check that the objective is no lower at the start of the ``following`` step."""
        fall = float(self.step.objective) - float(following.objective)
        excess = fall - 4 * sum_rounding(float(self.step.objective), self.n)
        if excess > 0 and excess > 4 * (self._noise(self.step) + self._noise(following)):
            message = f"a step lowers the objective by {fall:.3g} nats."
            yield Failure("monotonicity", None, fall, message)

    def _q_with(
        self, params: Params, values: dict[str, np.ndarray], names: Collection[str]
    ) -> LocalObjective:
        """Return Q at ``params``, with the parameters ``names`` taken from ``values`` instead."""
        return self.q_old.at(with_values(params, {name: values[name] for name in names}))

    def _gradient_gap(self, step: Step) -> LocalObjective:
        """Return a function whose gradient is that of Q less that of the objective."""
        return LocalObjective.of_q(self.problem, step.old, step.stats, minus_gradient=step.score)

    def _noise(self, step: Step) -> float:
        """Measure how far the objective moves when the step's old parameters are rounded."""
        others = [Step.take(self.problem, p).objective for p in neighbours(self.problem, step.old)]
        return largest_deviation(step.objective, others)

    def _short_of_new(self, share: float) -> Params:
        """Return the point that lies ``share`` of the way from the new parameters to the old."""
        with np.errstate(invalid="ignore"):
            values = {name: new + share * (self.old[name] - new) for name, new in self.new.items()}
        return with_values(self.step.new, values)

    def _numerical_m_step(
        self, names: Collection[str], higher: Counterexample | None = None
    ) -> LocalObjective:
        """Maximise Q in ``names``, from their old values and from ``higher``. Return the better."""
        starts = [self._q_with(self.step.new, self.old, names)]
        if higher is not None:
            starts.append(self.q_old.at(higher.params))
        ends = [LocalSearch(start, self.n, names).maximise() for start in starts]
        return max(ends, key=lambda end: np.nan_to_num(end.value, nan=-np.inf))

    def _failure(
        self,
        check: str,
        name: str,
        size: float,
        message: str,
        best: LocalObjective,
        wrong: np.ndarray | None = None,
    ) -> Failure:
        """Make a failure that shows the M-step's value beside the numerical one at ``best``.

        ``wrong`` marks the entries at fault. By default they are those where the two values differ.
        """
        derived, numerical = self.new[name], parameters.named(best.origin)[name]
        if wrong is None:
            wrong = entries.away_from_maximum(best, name, derived, self.n)
        return Failure(check, name, size, message, derived, numerical, indices_of(wrong))


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return np.allclose(a, b, rtol=64 * numerics.epsilon(), atol=0)
