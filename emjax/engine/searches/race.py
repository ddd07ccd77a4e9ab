"""Racing: many starts, of which few run to the end."""

import numpy as np

from emjax.core.problem import Problem
from emjax.core.status import Status
from emjax.engine.loop import RUNNING
from emjax.engine.scheduler import Scheduler
from emjax.engine.searches.base import Search, predicted_gain, valid_objectives
from emjax.engine.state import RestartState

# The E-steps in the first stage.
_FIRST_STAGE = 4
# One in this many of a stage's restarts goes on whatever its predicted gain.
_ALWAYS_KEPT = 8


class Race(Search):
    """Start many restarts, and drop by stages those that cannot win or have merged with another.

    Stages end after 4, 8, 16, ... E-steps. A restart is dropped, as ``PRUNED``, if three times its
    gain in the last stage would not bring it level with the best valid one, or if it has the same
    objective and the same gain as a better one. The first test is a forecast: a restart that is
    crossing a plateau may be lost, so the best eighth of those in a stage always go on.

    By default it draws four times as many starts as a plain fit.

    Example:
        >>> import emjax as em
        >>> model, x = em.Mixture(em.Gaussian(), 2), em.datasets.load("faithful")
        >>> result = em.fit(model, x, restarts=32, search=em.Race())
        >>> round(float(result.log_likelihood), 1)
        -1130.3

    References:
        Biernacki, Celeux and Govaert (2003). Choosing starting values for the EM algorithm for
        getting the highest likelihood in multivariate Gaussian mixture models. Computational
        Statistics & Data Analysis 41. They propose short runs before a long one.
    """

    few_run = True

    def default_restarts(self, problem: Problem) -> int:
        return 4 * problem.model.default_restarts

    def run(self, scheduler: Scheduler, state: RestartState) -> None:
        # Restarts from another release's checkpoint come without a note, but with E-steps spent.
        first = np.maximum(_FIRST_STAGE, state.n_evaluations.max())
        note = state.notes.setdefault("race", {"stage": np.array(first, np.int64)})
        while len(state.running()) or _resume_if_winners_failed(scheduler, state):
            scheduler.run(evaluations=int(note["stage"]))
            if scheduler.options.method.monotone and len(state.running()):
                state.set_status(_losers(scheduler, state), Status.PRUNED)
            note["stage"] = 2 * note["stage"]


def _resume_if_winners_failed(scheduler: Scheduler, state: RestartState) -> bool:
    """Let pruned restarts go on if those that beat them went on to fail. Says whether any do."""
    objectives = valid_objectives(scheduler, state, state.numbers)
    if np.isneginf(objectives).all():
        return scheduler.reseed_collapsed()
    pruned = state.status == Status.PRUNED
    ahead = np.flatnonzero(pruned & (objectives > objectives[~pruned].max(initial=-np.inf)))
    state.set_status(ahead, RUNNING)
    return len(ahead) > 0


def _losers(scheduler: Scheduler, state: RestartState) -> np.ndarray:
    """The running restarts that are not worth another stage."""
    order = np.argsort(-state.objective, kind="stable")
    running = order[state.status[order] == RUNNING]
    lead, resolution = _leader(scheduler, state, order)
    objective, gain = state.objective[running], predicted_gain(state, running)
    hopeless = objective + gain < lead - resolution
    hopeless &= np.cumsum(objective <= lead) > len(running) // _ALWAYS_KEPT
    merged = np.zeros(len(running), bool)
    merged[1:] = np.maximum(np.abs(np.diff(objective)), np.abs(np.diff(gain))) < resolution / 10
    return running[hopeless | merged]


def _leader(scheduler: Scheduler, state: RestartState, order: np.ndarray) -> tuple[float, float]:
    """The objective and the resolution of the first valid restart in ``order``."""
    for index in scheduler.in_groups(order):  # The first group nearly always holds it.
        if len(valid := index[valid_objectives(scheduler, state, index) > -np.inf][:1]):
            return state.objective[valid[0]], float(scheduler.assess(valid).resolution[0])
    return -np.inf, 0.0
