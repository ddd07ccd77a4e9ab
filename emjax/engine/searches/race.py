"""Racing: many starts, of which few run to the end."""

import numpy as np

from emjax.core.problem import Problem
from emjax.core.status import Status
from emjax.engine import batches
from emjax.engine.loop import RUNNING
from emjax.engine.scheduler import Pool
from emjax.engine.searches.base import Search, prospect, soundness

_FIRST_STAGE = 4


class Race(Search):
    """Start many restarts, and drop by stages those that cannot win or have merged with another.

    Stages end after 4, 8, 16, ... E-steps. A restart is dropped, as ``PRUNED``, if three times its
    gain in the last stage would not bring it level with the best sound one, or if it has the same
    objective and the same gain as a better one. The first is a forecast: a restart that is crossing
    a plateau may be lost, so the best eighth of those in a stage always go on.

    By default it draws four times as many starts as a plain fit.
    """

    thinning = True

    def default_restarts(self, problem: Problem) -> int:
        return 4 * problem.model.default_restarts

    def run(self, pool: Pool) -> None:
        ledger = pool.ledger
        notes = ledger.notes.setdefault("race", {"stage": np.array(_FIRST_STAGE)})
        while len(ledger.running()) or _second_chance(pool):
            pool.run(evaluations=int(notes["stage"]))
            if pool.job.method.monotone and len(ledger.running()):
                ledger.end(_losers(pool), Status.PRUNED)
            notes["stage"] = 2 * notes["stage"]


def _second_chance(pool: Pool) -> bool:
    """Take up the race again if those who won it went on to fail. Says whether it did."""
    status, height = pool.ledger.runs.status, soundness(pool, pool.ledger.runs.number)
    if np.isneginf(height).all():
        return pool.reseed()
    pruned = status == Status.PRUNED
    ahead = pruned & (height > height[~pruned].max(initial=-np.inf))
    status[ahead] = RUNNING
    return bool(ahead.any())


def _losers(pool: Pool) -> np.ndarray:
    """The running restarts that are not worth another stage."""
    runs = pool.ledger.runs
    order = np.argsort(-runs.objective, kind="stable")
    running = order[runs.status[order] == RUNNING]
    lead, resolution = _leader(pool, order)
    objective, hope = runs.objective[running], prospect(pool, running)
    hopeless = objective + hope < lead - resolution
    hopeless &= np.cumsum(objective <= lead) > len(running) // 8
    merged = np.zeros(len(running), bool)
    merged[1:] = np.maximum(np.abs(np.diff(objective)), np.abs(np.diff(hope))) < resolution / 10
    return running[hopeless | merged]


def _leader(pool: Pool, order: np.ndarray) -> tuple[float, float]:
    """The objective and the resolution of the first sound restart in ``order``."""
    for index in batches.cut(order, pool.errands.size):
        if len(sound := index[soundness(pool, index) > -np.inf][:1]):
            resolution = pool.errands.verdicts(sound).resolution[0]
            return pool.ledger.runs.objective[sound[0]], float(resolution)
    return -np.inf, 0.0
