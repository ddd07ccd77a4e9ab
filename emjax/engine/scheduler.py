"""Runs the restarts of a fit: a block at a time, and only those that have not ended."""

import copy
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core.method import Method
from emjax.core.model import parameter_shapes
from emjax.core.numerics.shapes import shapes_of
from emjax.core.problem import Problem
from emjax.core.result import Result
from emjax.core.runtime.compilation import Effort, Program, program
from emjax.core.status import Status
from emjax.core.types import Key, Params, PyTree
from emjax.engine import batches, loop, memory, threads
from emjax.engine.executors.local import MOST_STEPS, Executor
from emjax.engine.finalize import Assessment, assemble, assess
from emjax.engine.loop import RUNNING, Run
from emjax.engine.options import Options
from emjax.engine.starts import draw
from emjax.engine.state import RestartState, Steps
from emjax.engine.stopping import Rule

#: How often a restart may be started anew.
MOST_RESEEDS = 2
# Very many restarts are finished a few thousand at a time, so that an interrupted fit has some.
_RESTARTS_IN_FLIGHT = 4096
# The bytes of data that a round may pass over, all restarts together: some seconds of work.
_ROUND_BYTES = 2**31
#: The fewest steps in a round after which blocks are repacked. Fewer would not repay the overhead.
LEAST_STEPS = 16
# Slots in a block when most steps are taken by a few of the restarts.
_FEW_SLOTS = 4
# Slots in a block on the stable path: few restarts need it, and it gains nothing from batching.
_STABLE_SLOTS = 2

#: Gives the arguments of a program for a group, from the restart in each of its slots.
Arguments = Callable[[np.ndarray], tuple[PyTree, ...]]
#: The restarts and the number of slots of each block of a round.
Plan = list[tuple[np.ndarray, int]]


class StoppedError(Exception):
    """Ends the search when a scheduler's ``on_iteration`` has asked for that."""


def new_state(options: Options) -> RestartState:
    """Restarts that wait for their starts, or a ``ValueError`` if memory cannot hold them."""
    like = shapes_of(_new_run, options.problem, options.method, options.rule, options.key)
    if any(jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key) for a in jax.tree.leaves(like)):
        raise TypeError(
            f"The state of {type(options.method).__name__} holds a random key. Store "
            "jax.random.key_data(key) instead, and restore it with jax.random.wrap_key_data."
        )
    memory.check_fits(4 * batches.size_of(like.params))
    history_bytes = 16 * min(options.max_iter, MOST_STEPS)
    memory.check_restarts(options.restarts, 2 * batches.size_of(like) + history_bytes)
    return RestartState(like, options.restarts)


def _new_run(problem: Problem, method: Method, rule: Rule, key: Key) -> Run:
    """A restart with parameters of the right shapes."""
    shapes = parameter_shapes(problem.model, problem.data)
    params = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return loop.new_run(problem, method, rule, key, params)


class Scheduler:
    """Steps the restarts of ``state`` in rounds. A search decides which run, and for how long.

    What a round does depends only on the state, never on the clock. So a fit is reproducible, and
    one that resumes from a checkpoint ends as an unbroken one does. Making a scheduler compiles
    the fit's programs, so whatever can refuse the fit should come first.

    Args:
        options: those of the fit.
        executor: takes the steps.
        state: the restarts, which the scheduler changes.
        few_run: whether most steps will be taken by a few of the restarts.
        on_round: functions to call with the state after every round.
        on_iteration: a function to call with the scheduler after every step in which a restart
            completed an iteration. If it returns true, the scheduler raises `StoppedError`.
    """

    def __init__(
        self,
        options: Options,
        executor: Executor,
        state: RestartState,
        *,
        few_run: bool = False,
        on_round: Sequence[Callable[[RestartState], None]] = (),
        on_iteration: Callable[["Scheduler"], bool] | None = None,
    ) -> None:
        self.options = options
        self._executor, self._state, self._on_round = executor, state, on_round
        self._on_iteration, self._few_slots = on_iteration, _FEW_SLOTS if few_run else None
        # Starts and assessments are computed once a restart, so their speed matters less.
        self._effort = Effort.LEAST if executor.small else Effort.SOME
        self._compile(executor.preferred_slots())

    def finish(self) -> None:
        """Run every restart to its end, and re-seed those that collapse."""
        self.run()
        while self.reseed_collapsed():
            self.run()

    def run(self, evaluations: float | np.ndarray = np.inf) -> None:
        """Run restarts until each has ended, or has spent its number of ``evaluations``."""
        state = self._state
        while True:
            left = evaluations - state.n_evaluations
            index = np.flatnonzero((state.status == RUNNING) & (left > 0))[:_RESTARTS_IN_FLIGHT]
            if not len(index):
                return
            # Short rounds drop ended restarts promptly; long ones spare the host's overhead.
            repacks = len(index) > self._ladder.sizes[0] and self.options.may_converge
            wanted = max(state.n_iter[index].min() // 2, LEAST_STEPS) if repacks else MOST_STEPS
            affordable = max(_ROUND_BYTES // self._executor.data_bytes // len(index), 1)
            self._round(index, int(min(wanted, MOST_STEPS, affordable, left[index].min())))

    def reseed_collapsed(self) -> bool:
        """Give new starts to the restarts that ended in a collapse, and say if there were any."""
        status = self._state.status
        ended = np.flatnonzero((status != RUNNING) & (status != Status.PRUNED))
        if len(collapsed := self._due_a_new_start(ended)):
            self._state.reseed(collapsed)
        return len(collapsed) > 0

    def reseed_near_init(self, index: np.ndarray) -> None:
        """Give new starts to the restarts ``index``, for which ``init`` is only a guide."""
        self._state.reseed(index)
        guided = bool(self.options.starts.common or self.options.starts.separate)
        compiled = self._program(draw, self._to_draw, self._effort, guided=guided)
        self._state.start(index, self._map(compiled, self._to_draw, index))

    def assess(self, index: np.ndarray) -> Assessment:
        """How the restarts ``index``, of which there is at least one, would be reported now."""
        if len(changed := self._state.unassessed(index)):
            self._state.keep_assessments(changed, self._map(self._assess, self._to_assess, changed))
        return self._state.assessments(index)

    def in_groups(self, index: np.ndarray) -> list[np.ndarray]:
        """The restarts ``index`` in the groups that `assess` takes in one call."""
        return batches.cut(index, self._group_size)

    def apply(
        self, function: Callable[..., PyTree], index: np.ndarray, **static: Hashable
    ) -> PyTree:
        """``function(problem, key, params, **static)`` of the restarts ``index``, compiled.

        The function takes and returns arrays with a leading axis of restarts.
        """

        def arguments(slots: np.ndarray) -> tuple[PyTree, ...]:
            return self.options.problem, self.options.key, self._state.runs(slots).params

        compiled = self._program(function, arguments, Effort.FULL, **static)
        return self._map(compiled, arguments, index)

    def result(self, without_trials: np.ndarray | None = None) -> Result:
        """The result if the fit ended now, with its arrays still on the host.

        The restarts ``without_trials`` are reported as they were at the state's last mark.
        """
        state = self._state
        if without_trials is not None and len(without_trials):
            earlier = copy.copy(self)
            earlier._state = state.rolled_back(without_trials)
            return earlier.result()
        runs: Any = state.runs(state.numbers)
        assessments: Any = self.assess(state.numbers)
        # A restart that was interrupted before its first E-step cannot have collapsed.
        unseen = runs.n_evaluations == 0
        assessments.status[unseen], assessments.flaws[unseen] = runs.status[unseen], False
        assessments.status[assessments.status == RUNNING] = Status.INTERRUPTED
        if not self.options.method.reports_likelihood:
            slots = self._ladder.sizes[-1]
            blocks = [batches.repeated(piece, slots) for piece in batches.cut(state.numbers, slots)]
            found = self._executor.log_likelihoods([batches.gather(runs.params, b) for b in blocks])
            runs = runs._replace(log_likelihood=np.concatenate(found)[: len(state)])
        result = assemble(self.options, runs, assessments, state.history(), state.n_reseeds)
        return result.replace(history=result.history[: int(result.n_iter) + 1])

    def _round(self, index: np.ndarray, n_steps: int) -> None:
        """Step the restarts ``index``, drawing starts first for those that lack one."""
        state = self._state
        if len(waiting := state.without_start(index)):
            state.start(waiting, self._starts(waiting))
        state.reserve(state.n_iter[index].max() + n_steps)
        plan = self._pack(index)
        if self._on_iteration is None:
            stopped = False
            self._advance(plan, n_steps)
        else:
            stopped = self._advance_singly(plan, n_steps, self._on_iteration)
        if self._executor.has_fast_path and len(failed := state.take_fast_path_failures(index)):
            # The stable program is slow and has to be compiled, so a collapse does not get it.
            state.resume_on_stable_path(np.setdiff1d(failed, self._due_a_new_start(failed)))
        for callback in self._on_round:
            callback(state)
        if stopped:
            raise StoppedError

    def _pack(self, index: np.ndarray) -> Plan:
        """Put the restarts ``index`` in blocks, and free the device of blocks that are not kept."""
        state = self._state
        plan: Plan = []
        ended, stable = state.status != RUNNING, state.stable
        for ladder, on_path in (self._ladder, ~stable), (self._stable_ladder, stable):
            blocks = ladder.pack(index[on_path[index]], state.packing, idle=ended & on_path)
            plan += [(restarts, ladder.slots_for(restarts)) for restarts in blocks]
        last, state.packing = state.packing, [restarts for restarts, _ in plan]
        if last:
            state.move_to_host(np.setdiff1d(np.concatenate(last), np.concatenate(state.packing)))
        return plan

    def _advance(self, plan: Plan, n_steps: int) -> bool:
        """Step the blocks of ``plan``. If memory runs out, make blocks smaller and return false."""
        state = self._state
        blocks = [state.block(restarts, slots) for restarts, slots in plan]
        has_room = sum(slots for _, slots in plan) <= self._most_slots_on_device

        def record(steps: Steps) -> None:
            state.record(steps)
            if not has_room:
                state.move_to_host(steps.restarts)

        try:
            self._executor.advance(blocks, n_steps, record)
        except jax.errors.JaxRuntimeError as error:
            slots = self._ladder.sizes[-1] // self._executor.copies
            if slots == 1 or not memory.is_out_of_memory(error):
                raise
            state.move_to_host(state.numbers)
            self._compile(slots // 2)
            return False
        return True

    def _advance_singly(
        self, plan: Plan, n_steps: int, on_iteration: Callable[["Scheduler"], bool]
    ) -> bool:
        """`_advance` by one step at a time, and return true as soon as ``on_iteration`` does.

        The blocks and rounds are the same as they would be otherwise, and so are the results.
        """
        state, held = self._state, np.concatenate(self._state.packing)
        for _ in range(n_steps):
            n_iter = state.n_iter
            had_memory = self._advance(plan, 1)
            if (state.n_iter > n_iter).any() and on_iteration(self):
                return True
            if not (had_memory and (state.status[held] == RUNNING).any()):
                break
        return False

    def _due_a_new_start(self, index: np.ndarray) -> np.ndarray:
        """Those of the ended restarts ``index`` that have collapsed and may begin anew."""
        index = index[self._state.n_reseeds[index] < MOST_RESEEDS]
        if self.options.starts.complete or not len(index):
            return index[:0]
        return index[self.assess(index).status == Status.DEGENERATE]

    def _starts(self, index: np.ndarray) -> Params:
        if self._draw is not None:
            return self._map(self._draw, self._to_draw, index)
        return self.options.starts.as_given(index, self._state.runs(index).params)

    def _to_draw(self, slots: np.ndarray) -> tuple[PyTree, ...]:
        options, attempts = self.options, self._state.n_reseeds[slots]
        return options.problem, options.starts.at(slots), options.key, slots, attempts

    def _to_assess(self, slots: np.ndarray) -> tuple[PyTree, ...]:
        return self.options.problem, self._state.runs(slots)

    def _program(
        self,
        function: Callable[..., PyTree],
        arguments: Arguments,
        effort: Effort,
        **static: Hashable,
    ) -> Program:
        """The program of ``function`` for a group. It compiles while this thread goes on."""
        group = np.zeros(self._group_size, np.int32)
        return start_compiling(program(function, *arguments(group), effort=effort, **static))

    def _map(self, compiled: Program, arguments: Arguments, index: np.ndarray) -> PyTree:
        """Run a program over the restarts ``index``, a group at a time, on the default device."""
        outputs = batches.zeros_like(compiled.outputs, len(index))

        def run(place: np.ndarray) -> None:
            slots = batches.repeated(index[place], self._group_size).astype(np.int32)
            batches.scatter(outputs, place, batches.to_host(compiled(*arguments(slots))))

        places = self.in_groups(np.arange(len(index)))
        threads.perform([functools.partial(run, p) for p in places], compiled.self_contained)
        return outputs

    def _compile(self, size: int) -> None:
        """Compile for groups and blocks of up to ``size``, or for smaller ones that fit in memory.

        Starts are drawn and restarts assessed in groups. Steps are taken in blocks.
        """
        options, executor = self.options, self._executor
        self._group_size = size
        self._ladder = executor.ladder(size, self._few_slots)
        self._stable_ladder = executor.ladder(size, _STABLE_SLOTS)
        slots = self._ladder.sizes[-1]
        block = self._state.block(np.arange(1), slots)._replace(stable=False)
        steps = start_compiling(executor.loop_program(block))
        self._draw: Program | None = None
        if options.problem.fixed or not options.starts.complete:
            self._draw = self._program(draw, self._to_draw, self._effort, guided=False)
        self._assess = self._program(assess, self._to_assess, self._effort, reorder=options.reorder)
        needed = max(1, *(p.working_memory for p in (steps, self._draw, self._assess) if p))
        budget = executor.agree(memory.block_budget)
        # Blocks that wait on the device for their next step may take half as much again.
        self._most_slots_on_device = max(slots, slots * budget // (2 * batches.size_of(block.runs)))
        if (most := max(size * budget // needed, 1)) < size:
            self._compile(most)
        else:
            memory.check_fits(needed)


def start_compiling(found: Program) -> Program:
    """Compile on another thread, so that the next program can be traced meanwhile."""
    if not found.is_compiled:
        threads.start(found.compile)
    return found
