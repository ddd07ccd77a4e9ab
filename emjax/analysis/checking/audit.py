"""The checks of a single EM step, and whom they blame."""

import contextlib
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from emjax.analysis.checking.maximise import Climber, Witness, choose, exceeds, rounding, swap
from emjax.analysis.checking.report import Failure
from emjax.analysis.local_objective import Surface, differentiate, neighbours, pin, scatter
from emjax.core import numerics, parameters
from emjax.core.data.containers import to_device
from emjax.core.problem import Problem
from emjax.core.types import Params, Scalar, Stats


class Step(NamedTuple):
    """An EM step from ``old`` to ``new``, with the objective and its gradient at ``old``."""

    old: Params
    objective: Any
    score: Params
    stats: Stats
    new: Params
    n_observations: Any

    @classmethod
    def take(cls, problem: Problem, params: Params) -> "Step":
        """The step from ``params``, with all but the statistics on the host."""
        step = _take(problem, params)
        return jax.device_get(step._replace(stats=None))._replace(stats=step.stats)


class Audit:
    """Examines one ``step``. The M-step claims to maximise in all names but ``partial``."""

    def __init__(self, problem: Problem, step: Step, partial: Collection[str]) -> None:
        self.problem, self.step, self.n = problem, step, float(step.n_observations)
        self.old, self.new = parameters.named(step.old), parameters.named(step.new)
        self.partial = list(partial)
        self.exact = [name for name in self.old if name not in partial]
        self.before = Surface.of_q(problem, step.old, step.stats)
        self.after = self.before.at(step.new)
        self.singular = not np.isfinite(self.after.value)
        if self.singular:
            # A correct step can end on a singularity, such as a zero variance. Q is then still
            # highest next to it, which it is not next to a zero that is a mistake.
            self.after = self.before.at(self._short_of_new(np.sqrt(numerics.epsilon())))

    def moved(self) -> set[str]:
        """The parameters that the step changed by more than rounding."""
        return {name for name in self.new if not _same(self.new[name], self.old[name])}

    def breakdown(self) -> Failure | None:
        """NaN or infinity, which a correct model may meet now and then."""
        for name, value in self.new.items():
            if not np.isfinite(value).all():
                return Failure.invalid(name, "the M-step's value must be finite.", value)
        if not np.isfinite(value := self.before.value):
            return Failure.invalid(None, f"q is {value} at the point of its own E-step.")
        if not np.isfinite(self.after.value):
            return Failure.invalid(None, f"q is {self.after.value} at the M-step's value.")
        for name in self.before.owners[~np.isfinite(self.before.gradient)].tolist():
            message = "the gradient of q is NaN. In jnp.where, both branches must be finite."
            return Failure.invalid(name, message)
        return None

    def overflows(self) -> bool:
        """Whether it is only the range of float32 that leaves Q without a gradient."""
        if numerics.epsilon() < 1e-10 or np.isfinite(self.before.gradient).all():
            return False
        with contextlib.suppress(TypeError), jax.enable_x64(True):
            problem, step = to_device(jax.device_get((self.problem, self.step)))
            return bool(np.isfinite(Surface.of_q(problem, step.old, step.stats).gradient).all())
        return False

    def constraints(self) -> Iterator[Failure]:
        """Failures to return a valid value. NaN is left to `breakdown`."""
        # Rounding may carry a value that belongs on the boundary just beyond it.
        inside = parameters.named(self._short_of_new(1e-3))
        for name, value in self.new.items():
            constraint = parameters.constraint_of(self.problem.model.constraints, name)
            held = np.asarray(parameters.is_fixed(jax.device_get(self.problem.fixed), name, value))
            if not np.isfinite(value).all():
                continue
            if not _same(value[held], self.old[name][held]):
                message = "the M-step changed a fixed entry."
            elif (valid := constraint.violation(value)) and constraint.violation(inside[name]):
                message = f"the M-step's value must be {valid}."
            else:
                continue
            yield self._failure("constraints", name, np.nan, message, self._summit(self.old))

    def optimality(self, known: Collection[str | None]) -> Iterator[Failure]:
        """Failures to maximise Q, unless they only repeat that the names ``known`` are wrong."""
        if not np.isfinite(self.after.value):
            return
        climber = Climber(self.after, self.n, self.exact)
        found = {
            name: witness
            for name in self.exact
            if (witness := climber.by_slope(name) or climber.by_retreat(name, self.step.old))
        }
        if not found and (saddle := climber.by_curvature()):
            name, witness = saddle
            message = f"Q is flat there but curves upwards, and rises by {witness.gain:.3g} nats."
            best = self._summit(self.exact, witness)
            yield self._failure("maximum", name, witness.gain, message, best)
        if found.keys() <= set(known):
            return
        best = self._summit(self.exact, max(found.values(), key=lambda witness: witness.gain))
        # An error in one parameter tilts Q for others, which may yet have their best values.
        guilty = [
            name
            for name in found
            if exceeds(best.value, best.at(swap(best.origin, {name: self.new[name]})), self.n)
        ]
        for name in guilty or found:
            message = f"changing it alone raises Q by {found[name].gain:.3g} nats."
            yield self._failure("stationarity", name, found[name].gain, message, best)

    def ascent(self) -> Iterator[Failure]:
        """Failures to keep Q from falling: of a partial parameter, or else of the whole step."""
        downhill = {}
        for name in self.partial:
            without = self.before.at(swap(self.after.origin, {name: self.old[name]}))
            if exceeds(without.value, self.after, self.n):
                alone = self.before.at(swap(self.step.old, {name: self.new[name]}))
                if exceeds(self.before.value, alone, self.n):
                    downhill[name] = without.value - self.after.value
        # Parameters that move together may each overshoot, so long as the step as a whole climbs.
        start = self.before.at(swap(self.after.origin, {n: self.old[n] for n in self.partial}))
        if downhill and exceeds(start.value, self.after, self.n):
            for name, fall in downhill.items():
                message = f"its update lowers Q by {fall:.3g} nats."
                yield Failure("ascent", name, fall, message, self.new[name])
        elif exceeds(self.before.value, self.after, self.n):
            fall = self.before.value - self.after.value
            yield Failure("ascent", None, fall, f"the M-step lowers Q by {fall:.3g} nats.")

    def stalls(self, names: Collection[str]) -> Iterator[Failure]:
        """Failures to move those of ``names`` for which there is a higher Q."""
        climber = Climber(self.after, self.n, names)
        for name in names:
            if witness := climber.by_slope(name):
                message = f"it never changes, though Q could rise by {witness.gain:.3g} nats."
                best = self._summit([name], witness)
                yield self._failure("ascent", name, witness.gain, message, best)

    def fisher(self) -> Iterator[Failure]:
        """Failures of Q to have the log-likelihood's gradient at the point of its E-step."""
        coordinates = choose(gap := self._gap(self.step), self.old)
        difference, slope = gap.gradient[coordinates], self.before.gradient[coordinates]
        size = numerics.divide(abs(difference), np.maximum(abs(slope), abs(slope - difference)))
        tiny = np.sqrt(np.finfo(numerics.float_dtype()).tiny)
        wrong = (size > np.sqrt(numerics.epsilon())) & (abs(difference) > tiny)
        # Near an optimum both gradients vanish, and only the nats at stake tell what is large.
        curvature = abs(self.before.information(coordinates[wrong]).diagonal())
        wrong[wrong] = difference[wrong] ** 2 > 2 * curvature * rounding(0, self.n)
        if wrong.any():
            points = neighbours(self.problem, self.step.old)
            others = [self._gap(Step.take(self.problem, point)).gradient for point in points]
            wrong &= abs(difference) > 32 * scatter(gap.gradient, others)[coordinates]
        for name in self.old:
            if (own := wrong & (gap.owners[coordinates] == name)).any():
                worst = float(size[own].max())
                message = (
                    f"the gradients of Q and of the log-likelihood differ by {100 * worst:.3g}%, "
                    "so the statistics, q or the log-likelihood is wrong."
                )
                yield Failure("fisher", name, worst, message)

    def monotonicity(self, following: Step) -> Iterator[Failure]:
        """A failure of the objective to be as high at the start of the ``following`` step."""
        fall = float(self.step.objective) - float(following.objective)
        excess = fall - 4 * rounding(float(self.step.objective), self.n)
        if excess > 0 and excess > 4 * (self._noise(self.step) + self._noise(following)):
            message = f"a step lowers the objective by {fall:.3g} nats."
            yield Failure("monotonicity", None, fall, message)

    def _gap(self, step: Step) -> Surface:
        """A surface with the gradient ∇Q - ∇L."""
        return Surface.of_q(self.problem, step.old, step.stats, tilt=step.score)

    def _noise(self, step: Step) -> float:
        points = neighbours(self.problem, step.old)
        return scatter(step.objective, [Step.take(self.problem, p).objective for p in points])

    def _short_of_new(self, share: float) -> Params:
        """The point that ``share`` of the way back. It is valid if both ends are."""
        with np.errstate(invalid="ignore"):
            values = {name: new + share * (self.old[name] - new) for name, new in self.new.items()}
        return swap(self.step.new, values)

    def _summit(self, names: Collection[str], witness: Witness | None = None) -> Surface:
        """The numerical M-step for ``names``, from their old values and from a ``witness``."""
        starts = [swap(self.step.new, {name: self.old[name] for name in names})]
        starts += [witness.params] if witness else []
        ends = [
            Climber(self.before.at(start), self.n, names).newton_in_bracket() for start in starts
        ]
        return max(ends, key=lambda end: np.nan_to_num(end.value, nan=-np.inf))

    def _failure(self, check: str, name: str, size: float, message: str, best: Surface) -> Failure:
        numerical = parameters.named(best.origin)[name]
        return Failure(check, name, size, message, self.new[name], numerical)


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return np.allclose(a, b, rtol=64 * numerics.epsilon(), atol=0)


@jax.jit
def _take(problem: Problem, params: Params) -> Step:
    def evaluate(params: Params) -> tuple[Scalar, tuple[Scalar, Stats]]:
        params = pin(problem, params)
        stats, log_likelihood = problem.e_step(params)
        objective = log_likelihood + problem.log_prior(params)
        return objective, (objective, stats)

    score, (objective, stats) = differentiate(evaluate, params)
    new = problem.m_step(params, stats)
    return Step(params, objective, score, stats, new, jnp.maximum(problem.n_observations(), 1))
