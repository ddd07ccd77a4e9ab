"""Fits on one device. Subclasses spread the work over a mesh, or stream the data."""

import functools
import threading
import time
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from emjax.core.data.padding import pad
from emjax.core.io.codec import hash_arrays
from emjax.core.model import Model, parameter_shapes
from emjax.core.module import is_built_in
from emjax.core.problem import Problem
from emjax.core.runtime import device
from emjax.core.runtime.compilation import Effort, Program, program
from emjax.core.types import Params, PyTree
from emjax.engine import loop, threads
from emjax.engine.batches import size_of, to_host
from emjax.engine.options import Options
from emjax.engine.packing import Ladder
from emjax.engine.state import Block, Steps

T = TypeVar("T")

#: The most steps in one call of the compiled loop.
MOST_STEPS = 256
# A call cannot be interrupted, so it should be short.
_CALL_SECONDS = 0.25
#: With less data than this, the overhead of an operation outweighs its arithmetic.
SMALL_BYTES = 2**14
# With less data than this over a block's slots, a fit takes a hundredth of the time to compile it.
_TINY_BYTES = 2**18
# Up to this many slots, a block has just the size that its restarts need.
_EXACT_SLOTS = 4
# The most slots of a block on a CPU, for a method whose steps are costly enough to hide overheads.
_COSTLY_SLOTS = 4
# The most slots of a block on an accelerator.
_MOST_SLOTS = 1024
# The sizes that an accelerator's blocks shrink to as restarts end. Each costs a compilation.
_SMALLER_SLOTS = (2, 8, 32, 128, 512)


class Placement:
    """Where the data of a fit is. This class has all of it on one device.

    Attributes:
        model: the bound model.
        problem: what starts are drawn from and restarts are assessed on. It holds all the data, or
            a sample where no one device has it all.
        data_bytes: the size of all the prepared data.
        copies: over how many devices a block of restarts is spread.
        writes_files: false in all but the first of several processes.
    """

    copies = 1
    writes_files = True

    def __init__(self, model: Model, problem: Problem) -> None:
        self.model, self.problem = model, problem
        self.data_bytes = size_of(problem.data)
        self._unpadded = problem.data

    def pad(self, options: Options) -> Options:
        """Pad the data to a common size if only built-in code will read it, to share programs.

        Changes `problem`, and returns ``options`` with the new one.
        """
        problem, method = self.problem, options.method
        is_sample = type(problem) is not Problem  # It stands in for a stream or for shards.
        # A method that cuts the rows into subsets would give some of them only padding.
        cuts_rows = method.by_batches or (method.needs_rows and not method._only_differentiates)
        if is_sample or cuts_rows or not is_built_in(method):
            return options
        if (padded := pad(problem.model, problem.data)) is problem.data:
            return options
        self.problem, self.data_bytes = problem.replace(data=padded), size_of(padded)
        return options.replace(problem=self.problem)

    def executor(self, options: Options) -> "Executor":
        """What takes the steps of a fit with these options, or a ``ValueError`` if nothing can."""
        return Executor(self, options, self.problem)

    def fingerprint(self) -> str:
        """A digest of all the data."""
        return digest(self._unpadded)

    def agree(self, compute: Callable[[], T]) -> T:
        """What ``compute`` gives in the first process."""
        return compute()


class Executor:
    """Takes the steps of blocks of restarts. It keeps nothing of any restart.

    Args:
        placement: where the data is.
        options: those of the fit.
        problem: the one that the loop runs, which holds or stands for all the data.

    Attributes:
        has_fast_path: whether the model has a `Model.shortcut`.
        small: whether the data is so small that overheads outweigh the arithmetic.
    """

    def __init__(self, placement: Placement, options: Options, problem: Problem) -> None:
        self.options, self.agree = options, placement.agree
        self.copies, self.data_bytes = placement.copies, placement.data_bytes
        self.small = self.data_bytes < SMALL_BYTES
        self.stable_problem, self.fast_problem = problem, on_fast_path(problem)
        self.has_fast_path = self.fast_problem is not problem
        self._programs: dict[tuple[bool, int], Program] = {}

    def preferred_slots(self) -> int:
        """How many restarts share a call on each device, memory aside.

        A block costs the same until its slowest restart ends, so on a CPU it is only as large as
        it takes to hide the overhead of an operation. An accelerator wants all that it can get.
        """
        restarts = -(-self.options.restarts // self.copies)
        if not device.is_cpu():
            # Nearby numbers of restarts share one of the sizes 1, 2, 3, 4, 6, 8, 12, 16, 24, ...
            spacing = 2 ** max(restarts.bit_length() - 2, 0)
            return min(-(-restarts // spacing) * spacing, _MOST_SLOTS)
        most = 128 if self.small else self._slots_to_fill_a_product()
        if self.options.method._has_costly_steps:
            most = _COSTLY_SLOTS
        # One device gets at least two blocks, which then run on two cores.
        slots = min(most, -(-restarts // (2 if self.copies == 1 else 1)))
        # Each size costs a compilation, so nearby numbers of restarts share a power of two.
        return 2 ** (slots.bit_length() - 1) if slots > _EXACT_SLOTS else slots

    def ladder(self, slots: int, few: int | None = None) -> Ladder:
        """The sizes of blocks with up to so many ``slots`` on each device.

        An accelerator's one large block shrinks as restarts end. A CPU has blocks of one size, and
        runs fewer of them. That size is at most ``few`` if idle slots cost time.
        """
        if not device.is_cpu():
            sizes = [*(size for size in _SMALLER_SLOTS if 2 * size <= slots), slots]
        else:
            sizes = [slots if self.small or few is None else min(slots, few)]
        return Ladder(tuple(size * self.copies for size in sizes))

    def loop_program(self, block: Block) -> Program:
        """The `step_program` for blocks of this size and path, which is looked up only once."""
        if (kind := (block.stable, len(block.runs.status))) not in self._programs:
            # Arrays that are tied to a device would get a second program, so pass NumPy's.
            self._programs[kind] = self.step_program(block._replace(runs=to_host(block.runs)))
        return self._programs[kind]

    def step_program(self, block: Block) -> Program:
        """The program that takes most of the time and memory of stepping ``block``."""
        effort = Effort.SOME if self.small else Effort.FULL
        if self.small and self.data_bytes * len(block.runs.status) < _TINY_BYTES:
            effort = Effort.LITTLE
        return program(loop.advance, *self._arguments(block, 1), effort=effort, span=MOST_STEPS)

    def advance(self, blocks: list[Block], n_steps: int, report: Callable[[Steps], None]) -> None:
        """Step each block ``n_steps`` times, or until its restarts have ended.

        The steps go to ``report`` as they are taken, so that Ctrl-C loses only the latest few.
        """
        programs = [self.loop_program(block) for block in blocks]
        stop = threading.Event()

        def advance_block(compiled: Program, block: Block) -> None:
            left = n_steps
            # How the steps are cut into calls depends on the clock, but changes no result.
            while left > 0 and is_running(block) and not stop.is_set():
                taken, started = min(left, compiled.steps_per_call), time.monotonic()
                runs, objectives = self._call(compiled, self._arguments(block, taken))
                report(Steps(block.restarts, block.runs, runs, objectives if taken > 1 else None))
                pace = _CALL_SECONDS * taken / (time.monotonic() - started + 1e-6)
                compiled.steps_per_call = self.agree(functools.partial(_whole_steps, pace))
                block, left = block._replace(runs=runs), left - taken

        tasks = [
            functools.partial(advance_block, *pair) for pair in zip(programs, blocks, strict=True)
        ]
        together = all(p.self_contained for p in programs)
        threads.perform(tasks, together, stop.set)

    def log_likelihoods(self, params: list[Params]) -> list[np.ndarray]:
        """The log-likelihoods of blocks of parameters."""
        return [np.asarray(loop.log_likelihoods(self.stable_problem, block)) for block in params]

    def _slots_to_fill_a_product(self) -> int:
        """The more parameters a restart has, the fewer restarts fill a matrix product."""
        problem = self.options.problem
        shapes = parameter_shapes(problem.model, problem.data)
        size = sum(leaf.size for leaf in jax.tree.leaves(shapes))
        return 16 if size <= 150 else 8 if size <= 1000 else 4

    def _call(self, compiled: Program, arguments: tuple[PyTree, ...]) -> PyTree:
        return compiled(*arguments)

    def _problem(self, block: Block) -> Problem:
        return self.stable_problem if block.stable else self.fast_problem

    def _arguments(self, block: Block, n_steps: int) -> tuple[PyTree, ...]:
        options = self.options
        constants = options.method, options.rule, options.key
        return self._problem(block), *constants, block.runs, np.int32(n_steps)


def on_fast_path(problem: Problem) -> Problem:
    """The problem with its model's `Model.shortcut`; ``problem`` itself if there is none."""
    fast = problem.model.shortcut()
    return problem if fast is None else problem.replace(model=fast, on_shortcut=True)


def is_running(block: Block) -> bool:
    """Whether any restart of the block has yet to end."""
    return bool((np.asarray(block.runs.status)[: len(block.restarts)] == loop.RUNNING).any())


def digest(tree: PyTree) -> str:
    """A hash of the shapes and values of a pytree's arrays."""
    return hash_arrays(jax.tree.leaves(to_host(tree)))


def _whole_steps(pace: float) -> int:
    return int(min(max(pace, 1), MOST_STEPS))
