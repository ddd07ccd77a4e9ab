"""How a restart ended."""

import enum


class Status(enum.IntEnum):
    """How a restart ended. Results hold it as int32, which compares equal to these members.

    Attributes:
        CONVERGED: the stopping rule was met.
        MAX_ITER: the restart reached the iteration limit without converging.
        DECREASED: a monotone method lowered the objective by more than rounding explains.
        DEGENERATE: the fit collapsed, as when a component shrinks onto one point.
        NON_FINITE: a step gave NaN or infinity.
        PRUNED: a search dropped the restart.
        INTERRUPTED: the restart had not ended at Ctrl-C, or when a callback saw it.

    Example:
        >>> import emjax as em
        >>> result = em.fit(em.Mixture(em.Gaussian(), 2), em.datasets.load("faithful"))
        >>> em.Status(int(result.status)).name
        'CONVERGED'
    """

    CONVERGED = 0
    MAX_ITER = 1
    DECREASED = 2
    DEGENERATE = 3
    NON_FINITE = 4
    PRUNED = 5
    INTERRUPTED = 6


#: How summaries and warnings describe each status.
MEANING = {
    Status.CONVERGED: "converged",
    Status.MAX_ITER: "reached the iteration limit before converging",
    Status.DECREASED: "lowered the objective, which a correct step never does",
    Status.DEGENERATE: "collapsed",
    Status.NON_FINITE: "ran into NaN or infinity",
    Status.PRUNED: "dropped by the search",
    Status.INTERRUPTED: "interrupted",
}
