"""The default search, which the others extend, and what all of them need to know of restarts."""

from typing import ClassVar

import numpy as np

from emjax.core.errors import COINCIDING
from emjax.core.model import Model
from emjax.core.module import Module
from emjax.core.problem import Problem
from emjax.core.result import Result
from emjax.core.status import Status
from emjax.engine.loop import RUNNING
from emjax.engine.scheduler import MOST_RESEEDS, Scheduler
from emjax.engine.state import RestartState

# A restart is taken to have at most this many times its recent gain still to come.
_OPTIMISM = 3.0


class Search(Module):
    """Runs every restart to its end, and adds more while the best optimum is in doubt.

    A search keeps whatever it must remember in the state's ``notes``, so that a checkpoint has it.

    Attributes:
        few_run: whether most steps are taken by a few of the restarts.
    """

    few_run: ClassVar[bool] = False

    def default_restarts(self, problem: Problem) -> int:
        """How many starts to draw unless told."""
        return problem.model.default_restarts

    def validate(self, model: Model) -> None:
        """Raise a ``ValueError`` that says what the model lacks."""

    def run(self, scheduler: Scheduler, state: RestartState) -> None:
        """Bring every restart to an end."""
        while True:
            if "saddle" not in state.notes:  # If it is, a checkpoint was written during that trial.
                scheduler.finish()
            _leave_saddle(scheduler, state)
            if len(state) >= scheduler.options.most_restarts or not _is_in_doubt(scheduler, state):
                return
            state.grow(2 * len(state))

    def trials_behind(self, scheduler: Scheduler, state: RestartState) -> np.ndarray:
        """The restarts that are trying a new point, and have not beaten their marked one."""
        if (note := state.notes.get("saddle")) is None:
            return np.arange(0)
        restart = note["restart"]
        return restart[~(valid_objectives(scheduler, state, restart) > note["target"])]

    def result(self, scheduler: Scheduler, state: RestartState) -> Result:
        """The best so far, which is what the fit returns if it ends now. Changes no restart."""
        return scheduler.result(without_trials=self.trials_behind(scheduler, state))


def valid_objectives(scheduler: Scheduler, state: RestartState, index: np.ndarray) -> np.ndarray:
    """The objectives of the restarts ``index``, or -inf for those that fail or are collapsing."""
    status = scheduler.assess(index).status
    failed = (status == Status.DECREASED) | (status == Status.NON_FINITE)
    return np.where(failed | (status == Status.DEGENERATE), -np.inf, state.objective[index])


def predicted_gain(state: RestartState, index: np.ndarray) -> np.ndarray:
    """How much each of the restarts ``index`` may yet gain, by the later half of its history."""
    objective = state.objective[index]
    going = (state.status[index] == RUNNING) & np.isfinite(objective)
    halfway = state.objective_at(index, (state.n_iter[index] + 1) // 2)
    return _OPTIMISM * np.where(going, np.where(going, objective, 0) - halfway, 0)


def _is_in_doubt(scheduler: Scheduler, state: RestartState) -> bool:
    """Whether the best restart converged, but alone or with two components that coincide."""
    objectives = valid_objectives(scheduler, state, state.numbers)
    assessments = scheduler.assess(state.numbers)
    best = objectives.argmax(axis=0, keepdims=True)
    converged = assessments.status == Status.CONVERGED
    if not converged[best]:
        return False
    agree = converged & (objectives >= objectives[best] - assessments.resolution)
    return agree.sum() < 2 or _may_be_saddle(scheduler, best)


def _may_be_saddle(scheduler: Scheduler, index: np.ndarray) -> bool:
    """Whether the one restart in ``index`` converged with two components that coincide."""
    assessment = scheduler.assess(index)
    flaws = dict(zip(assessment.causes, assessment.flaws[0], strict=True))
    return bool(assessment.status[0] == Status.CONVERGED and flaws.get(COINCIDING))


def _leave_saddle(scheduler: Scheduler, state: RestartState) -> None:
    """Start the best restart anew while two of its components coincide, and keep the higher fit."""
    while True:
        if not (resumed := "saddle" in state.notes):
            objectives = valid_objectives(scheduler, state, state.numbers)
            best = objectives.argmax(axis=0, keepdims=True)
            if state.n_reseeds[best] >= MOST_RESEEDS or not _may_be_saddle(scheduler, best):
                return
            target = objectives[best] + scheduler.assess(best).resolution
            state.mark()
            state.notes["saddle"] = {"restart": best, "target": target}
        best, target = (state.notes["saddle"][name] for name in ("restart", "target"))
        if not resumed:
            scheduler.reseed_near_init(best)
        scheduler.run()
        if not valid_objectives(scheduler, state, best) > target:
            state.roll_back(best)
        del state.notes["saddle"]
