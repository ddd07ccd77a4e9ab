"""Fits one model to many data sets of one shape, as a bootstrap does, with all restarts together.

A compiled loop runs until its slowest restart ends, and restarts differ a hundredfold in length. So
the work goes in rounds, and each round packs only the restarts that are still running into blocks.
A block is a table of slots. The slots in one row of it hold restarts on the same data set, so that
they share whatever the E-step computes from the data alone.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np

from emjax.core.method import Method
from emjax.core.model import parameter_shapes
from emjax.core.numerics.chunks import vmap_restarts
from emjax.core.numerics.shapes import shapes_of
from emjax.core.problem import Problem
from emjax.core.result import Result
from emjax.core.runtime import device
from emjax.core.runtime.compilation import Effort, Program, program
from emjax.core.status import Status
from emjax.core.types import Array, Key, Prepared, PyTree, Scalar
from emjax.engine import batches, loop, memory, threads
from emjax.engine.executors.local import MOST_STEPS, SMALL_BYTES, on_fast_path
from emjax.engine.finalize import Assessment, assemble, assess
from emjax.engine.loop import RUNNING, Run
from emjax.engine.options import Options
from emjax.engine.scheduler import LEAST_STEPS, MOST_RESEEDS, start_compiling
from emjax.engine.starts import Starts, draw
from emjax.engine.stopping import Rule

# A batch of data sets holds at most about this many bytes of data and of restarts' states.
_BATCH_BYTES = 2**26
# It also holds at most about this many restarts: some seconds of work, which Ctrl-C would lose.
_BATCH_RESTARTS = 2**13
# The most slots in a block, and the most bytes of data that they may pass over in one step. A CPU
# needs only enough to hide the overhead of an operation, and is fastest within its cache.
_CPU_BLOCK = (64, 2**20)
_ACCELERATOR_BLOCK = (2**12, 2**30)
# The slots that share a data set. Wider rows share more work, but more of their slots fall idle.
# Small data has little work to share.
_WIDTH_IF_SMALL, _WIDTH = 4, 8
# The bytes of data that one call may pass over. A call cannot be interrupted, so it is kept short.
_CALL_BYTES = 2**28
# With fewer bytes of data than this over all restarts, faster code would not repay its compilation.
_LITTLE_WORK_BYTES = 2**23

#: Gives the arguments of a program after its problem, from the restart in each slot of a block.
Arguments = Callable[[np.ndarray], tuple[PyTree, ...]]


class Refitter:
    """Fits data sets like that of ``options``, each by the same procedure.

    Every data set gets ``options.restarts`` restarts with the same random numbers. As in `fit`, a
    restart that collapses gets a new start, and one that fails on the model's fast path goes on
    with the stable one. Unlike in `fit`, no restarts are added, and components are not sorted.

    Args:
        options: those of each fit.
        count: about how many data sets there will be in all, which decides the size of a block.

    Attributes:
        batch_size: the most data sets that should be given to `fit` at once.
    """

    def __init__(self, options: Options, count: int) -> None:
        self.options = options
        problem, restarts = options.problem, options.restarts
        params = parameter_shapes(problem.model, problem.data)
        run = shapes_of(loop.new_run, problem, options.method, options.rule, options.key, params)
        data_bytes, run_bytes = max(batches.size_of(problem.data), 1), batches.size_of(run)
        memory.check_restarts(restarts, 2 * run_bytes)
        by_memory = _BATCH_BYTES // (data_bytes + restarts * run_bytes)
        self.batch_size = max(min(by_memory, _BATCH_RESTARTS // restarts), 1)

        is_small = data_bytes < SMALL_BYTES
        width = min(restarts, _WIDTH_IF_SMALL if is_small else _WIDTH)
        most_slots, most_bytes = _CPU_BLOCK if device.is_cpu() else _ACCELERATOR_BLOCK
        slots = min(most_slots, most_bytes // data_bytes, min(count, self.batch_size) * restarts)
        # Each shape costs a compilation, so the number of rows is a power of two.
        self._block_shape = (2 ** (max(slots // width, 1).bit_length() - 1), width)
        self._most_steps = min(max(_CALL_BYTES // (max(slots, width) * data_bytes), 1), MOST_STEPS)
        # Starts and assessments are computed once a restart, so their speed matters less.
        self._effort = Effort.LITTLE if is_small else Effort.SOME
        self._loop_effort = self._effort
        if count * restarts * data_bytes >= _LITTLE_WORK_BYTES:
            self._loop_effort = Effort.SOME if is_small else Effort.FULL
        self._compile_ahead(run)

    def fit(self, data_sets: Sequence[Prepared]) -> list[Result]:
        """Fit each of the prepared ``data_sets``. The results' histories hold only their ends."""
        options = self.options
        if len({tuple(map(np.shape, jax.tree.leaves(data))) for data in data_sets}) > 1:
            raise ValueError(
                f"The replicates differ in shape once {type(options.model).__name__} has prepared "
                "them, so they cannot be fitted together."
            )
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *data_sets)
        stable = options.problem.replace(data=stacked)
        fast = on_fast_path(stable)
        # The restarts of all data sets are numbered through, one data set after another.
        everything = np.arange(len(data_sets) * options.restarts)
        n_reseeds = np.zeros(len(everything), np.int32)
        is_stable = np.full(len(everything), fast is stable)
        runs = self._start(stable, everything, n_reseeds)
        assessments = None

        while len(running := np.flatnonzero(runs.status == RUNNING)):
            self._advance(fast, running[~is_stable[running]], runs)
            self._advance(stable, running[is_stable[running]], runs)
            if not len(ended := running[runs.status[running] != RUNNING]):
                continue
            # A failed step on the fast path may only show its rounding, so that step is forgotten.
            failed = np.isin(runs.status[ended], [Status.NON_FINITE, Status.DECREASED])
            failed = ended[failed & ~is_stable[ended]]
            batches.scatter(runs.latest, failed, batches.gather(runs.params, failed))
            found = self._map(_assess_block, stable, ended, partial(_to_assess, runs))
            assessments = assessments or batches.zeros_like(found, len(everything))
            batches.scatter(assessments, ended, found)

            runs.status[failed], runs.fresh[failed], is_stable[failed] = RUNNING, True, True
            collapsed = (found.status == Status.DEGENERATE) & (n_reseeds[ended] < MOST_RESEEDS)
            if collapsed.any() and not options.starts.complete:
                anew = ended[collapsed]
                n_reseeds[anew] += 1
                is_stable[anew] = fast is stable
                batches.scatter(runs, anew, self._start(stable, anew, n_reseeds))

        if not options.method.reports_likelihood:
            arguments = partial(_to_assess, runs)
            runs.log_likelihood[:] = self._map(_log_likelihoods, stable, everything, arguments)
        parts = runs._replace(state=(), memory=()), assessments, runs.objective[:, None], n_reseeds
        return [
            assemble(options, *batches.gather(parts, own))
            for own in batches.cut(everything, options.restarts)
        ]

    def _start(self, problem: Problem, index: np.ndarray, n_reseeds: np.ndarray) -> Run:
        """Draw a start for each of the restarts ``index``."""
        return self._map(_start_block, problem, index, partial(self._to_start, n_reseeds))

    def _advance(self, problem: Problem, index: np.ndarray, runs: Run) -> None:
        """Take a round of steps with the restarts ``index``, and write them back to ``runs``."""
        if not len(index):
            return
        # A restart that has run for long is likely to run for long yet.
        wanted = max(int(np.median(runs.n_iter[index])) // 2, LEAST_STEPS)
        arguments = partial(self._to_advance, runs, min(wanted, self._most_steps))
        batches.scatter(runs, index, self._map(_advance_block, problem, index, arguments))

    def _to_start(self, n_reseeds: np.ndarray, slots: np.ndarray) -> tuple[PyTree, ...]:
        options, numbers = self.options, (slots % self.options.restarts).astype(np.int32)
        constants = options.method, options.rule, options.key
        return *constants, options.starts.at(numbers), numbers, n_reseeds[slots]

    def _to_advance(self, runs: Run, n_steps: int, slots: np.ndarray) -> tuple[PyTree, ...]:
        constants = self.options.method, self.options.rule, self.options.key
        return *constants, batches.gather(runs, slots), np.int32(n_steps)

    def _compile_ahead(self, like: Run) -> None:
        """Trace the programs that every fit needs, and let other threads compile them."""
        problem, runs = self.options.problem, batches.zeros(like, 1)
        slots = np.zeros(self._block_shape, int)
        data = jax.tree.map(lambda leaf: np.stack([np.asarray(leaf)] * len(slots)), problem.data)
        problem = problem.replace(data=data)
        calls: tuple[tuple[PyTree, ...], ...] = (
            (_start_block, problem, *self._to_start(np.zeros(1, np.int32), slots)),
            (_advance_block, on_fast_path(problem), *self._to_advance(runs, 1, slots)),
            (_assess_block, problem, *_to_assess(runs, slots)),
        )
        for call in calls:
            start_compiling(self._program(*call))

    def _program(self, function: Callable[..., PyTree], *arguments: PyTree) -> Program:
        effort = self._loop_effort if function is _advance_block else self._effort
        return program(function, *arguments, effort=effort)

    def _map(
        self,
        function: Callable[..., PyTree],
        problem: Problem,
        index: np.ndarray,
        arguments: Arguments,
    ) -> PyTree:
        """Run ``function`` on blocks of the restarts ``index``, and return an entry for each.

        ``problem`` holds all the data sets, stacked. If a block needs too much memory, this call
        and all later ones use smaller blocks.
        """
        owners = index // self.options.restarts

        def inputs(block: np.ndarray) -> tuple[PyTree, ...]:
            data = batches.gather(problem.data, owners[block[:, 0]])
            return problem.replace(data=data), *arguments(index[block])

        while True:
            height, width = self._block_shape
            blocks = pack(owners, height, width)
            compiled = self._program(function, *inputs(blocks[0]))
            if height * width == 1 or compiled.working_memory <= memory.block_budget():
                break
            self._block_shape = (height // 2, width) if height > 1 else (1, width // 2)
        memory.check_fits(compiled.working_memory)

        outputs = jax.tree.map(
            lambda leaf: np.zeros((len(index), *leaf.shape[2:]), leaf.dtype), compiled.outputs
        )

        def run(block: np.ndarray) -> None:
            batches.scatter(outputs, block, batches.to_host(compiled(*inputs(block))))

        threads.perform([partial(run, b) for b in blocks], compiled.self_contained)
        return outputs


def _to_assess(runs: Run, slots: np.ndarray) -> tuple[Run]:
    return (batches.gather(runs._replace(state=(), memory=()), slots),)


def pack(owners: np.ndarray, height: int, width: int) -> np.ndarray:
    """Arrange the positions in the sorted ``owners`` as ``(blocks, height, width)``.

    All the positions in a row have the same owner. Spare slots repeat a position of their row, and
    spare rows repeat the last row.
    """
    positions = np.arange(len(owners))
    rank = positions - np.searchsorted(owners, owners)
    firsts = positions[rank % width == 0]
    lasts = np.append(firsts[1:], len(owners)) - 1
    rows = np.minimum(firsts[:, None] + np.arange(width), lasts[:, None])
    return np.pad(rows, [(0, -len(rows) % height), (0, 0)], "edge").reshape(-1, height, width)


# The programs. In each, the problem's data has one data set for each row of a block, and the
# restarts' arrays have the shape of the block as their leading axes.


def _start_block(
    problem: Problem,
    method: Method,
    rule: Rule,
    key: Key,
    starts: Starts,
    numbers: Array,
    attempts: Array,
) -> Run:
    def of_row(
        problem: Problem, separate: dict[str, Array], numbers: Array, attempts: Array
    ) -> Run:
        params = draw(problem, starts.replace(separate=separate), key, numbers, attempts)
        runs = vmap_restarts(lambda start: loop.new_run(problem, method, rule, key, start))(params)
        return runs._replace(number=numbers)

    return _over_rows(of_row, problem, starts.separate, numbers, attempts)


def _advance_block(
    problem: Problem, method: Method, rule: Rule, key: Key, runs: Run, n_steps: Array
) -> Run:
    def of_row(problem: Problem, runs: Run) -> Run:
        return loop.advance(problem, method, rule, key, runs, n_steps, span=1)[0]

    return _over_rows(of_row, problem, runs)


def _assess_block(problem: Problem, runs: Run) -> Assessment:
    return _over_rows(partial(assess, reorder=False), problem, runs)


def _log_likelihoods(problem: Problem, runs: Run) -> Scalar:
    return _over_rows(loop.log_likelihoods, problem, runs.params)


def _over_rows(function: Callable[..., PyTree], problem: Problem, *arguments: PyTree) -> PyTree:
    """Map ``function(problem, *arguments)`` over the rows of a block."""

    def of_row(data: Prepared, *arguments: PyTree) -> PyTree:
        return function(problem.replace(data=data), *arguments)

    return vmap_restarts(of_row)(problem.data, *arguments)
