"""The plain search, which the others extend."""

from typing import ClassVar

import numpy as np

from emjax.core.errors import COINCIDING
from emjax.core.model import Model
from emjax.core.module import Module
from emjax.core.problem import Problem
from emjax.core.status import Status
from emjax.engine.finalize import causes
from emjax.engine.loop import RUNNING
from emjax.engine.scheduler import RESEEDS, Pool

# A restart is taken to have at most this many times its recent gain still to come.
_OPTIMISM = 3.0


class Search(Module):
    """Runs every restart to its end. Subclasses do better, and keep their state in the ledger.

    Attributes:
        thinning: whether most steps are taken by a few of the restarts.
    """

    thinning: ClassVar[bool] = False

    def default_restarts(self, problem: Problem) -> int:
        """How many starts to draw unless told."""
        return problem.model.default_restarts

    def validate(self, model: Model) -> None:
        """Raise a ``ValueError`` that says what the model lacks."""

    def run(self, pool: Pool) -> None:
        """Bring every restart of ``pool`` to an end."""
        ledger = pool.ledger
        while True:
            if "saddle" not in ledger.notes:  # Else a checkpoint was written during that trial.
                pool.finish()
            _leave_saddle(pool)
            if len(ledger) >= pool.job.most_restarts or not _is_in_doubt(pool):
                return
            ledger.grow(2 * len(ledger))


def _is_in_doubt(pool: Pool) -> bool:
    """Whether the best restart converged, but alone or with two components that coincide."""
    everyone = pool.ledger.runs.number
    objectives, verdicts = soundness(pool, everyone), pool.errands.verdicts(everyone)
    best, converged = objectives.argmax(), verdicts.status == Status.CONVERGED
    if not converged[best]:
        return False
    agree = converged & (objectives >= objectives[best] - verdicts.resolution)
    return agree.sum() < 2 or _may_be_saddle(pool, everyone[best, None])


def _may_be_saddle(pool: Pool, index: np.ndarray) -> bool:
    """Whether the one restart in ``index`` converged with two components that coincide."""
    verdict = pool.errands.verdicts(index)
    flaws = dict(zip(causes(pool.job.problem), verdict.flaws[0], strict=True))
    return bool(verdict.status[0] == Status.CONVERGED and flaws.get(COINCIDING))


def _leave_saddle(pool: Pool) -> None:
    """Start the best restart anew while two of its components coincide, and keep the higher fit."""
    ledger = pool.ledger
    while True:
        if "saddle" not in ledger.notes:
            objectives = soundness(pool, ledger.runs.number)
            best = objectives.argmax(axis=0, keepdims=True)
            if ledger.n_reseeds[best] >= RESEEDS or not _may_be_saddle(pool, best):
                return
            bar = objectives[best] + pool.errands.verdicts(best).resolution
            ledger.notes["saddle"] = {"restart": best, "bar": bar, "before": ledger.snapshot()}
            ledger.n_reseeds[best] += 1
            ledger.place(best, pool.errands.other_starts(best))
        note = ledger.notes["saddle"]
        try:
            pool.run()
        finally:  # Also on Ctrl-C, which must leave the best fit so far.
            if not soundness(pool, note["restart"]) > note["bar"]:
                ledger.restore(note["restart"], note["before"])
            del ledger.notes["saddle"]


def soundness(pool: Pool, index: np.ndarray) -> np.ndarray:
    """The objectives of the restarts ``index``, or -inf for those that fail or are collapsing."""
    status = pool.errands.verdicts(index).status
    failed = np.isin(status, [Status.DEGENERATE, Status.DECREASED, Status.NON_FINITE])
    return np.where(failed, -np.inf, pool.ledger.runs.objective[index])


def prospect(pool: Pool, index: np.ndarray) -> np.ndarray:
    """How much each of the restarts ``index`` may yet gain, by the later half of its history."""
    runs = pool.ledger.runs
    going = (runs.status[index] == RUNNING) & np.isfinite(runs.objective[index])
    earlier = pool.ledger.history[index, (runs.n_iter[index] + 1) // 2]
    return _OPTIMISM * np.where(going, np.where(going, runs.objective[index], 0) - earlier, 0)
