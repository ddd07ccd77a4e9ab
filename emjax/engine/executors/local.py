"""Steps blocks of restarts on one device. Subclasses spread the work or stream the data."""

import functools
import hashlib
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from emjax.core.method import Method
from emjax.core.model import Model, parameter_shapes
from emjax.core.problem import Problem
from emjax.core.types import Params, PyTree
from emjax.engine import loop, threads
from emjax.engine.batches import size_of, to_host
from emjax.engine.compilation import Effort, Program, program
from emjax.engine.loop import Run
from emjax.engine.options import Job
from emjax.engine.state import Block

T = TypeVar("T")

#: The most steps in one call.
SPAN = 256
# A call cannot be interrupted, so it should be short.
_CALL_SECONDS = 0.25
# With less data than this over all restarts, a fit takes a hundredth of the time of compiling it.
_TRIFLE_BYTES = 2**19


class Executor:
    """Where the E-steps of a fit happen.

    Attributes:
        model: the bound model.
        problem: what starts are drawn from and restarts are judged on. It holds all the data, or
            a sample where no one place has it all.
        data_bytes: the size of all the prepared data.
        copies: over how many devices a block is spread.
    """

    copies = 1

    def __init__(self, model: Model, problem: Problem) -> None:
        self.model, self.problem = model, problem
        self.data_bytes = size_of(problem.data)
        self._stop = threading.Event()

    def open(self, job: Job) -> None:
        """Get ready to run ``job``, or refuse it."""
        self.job = job
        self.method: Method = job.method
        self.problems = variants(self.problem)

    @property
    def small(self) -> bool:
        """Whether the data is so small that overheads outweigh the arithmetic."""
        return self.data_bytes < 2**14

    def preferred_block(self) -> int:
        """How many restarts share a call on each device, memory aside.

        A block costs the same until its slowest restart ends, so on a CPU it is only as large as
        it takes to hide the overhead of an operation. An accelerator wants all that it can get.
        """
        restarts = -(-self.job.restarts // self.copies)
        if jax.default_backend() != "cpu":
            return min(restarts, 1024)
        # The more parameters a restart has, the fewer restarts fill a matrix product.
        size = sum(
            leaf.size for leaf in jax.tree.leaves(parameter_shapes(self.model, self.problem.data))
        )
        most = 128 if self.small else 16 if size <= 150 else 8 if size <= 1000 else 4
        return min(most, -(-restarts // (2 if self.copies == 1 else 1)))

    def narrowed(self, size: int, most: int) -> int:
        """``size`` for when few restarts run: at ``most`` so many, if idle lanes cost time."""
        return size if self.small or jax.default_backend() != "cpu" else min(size, most)

    def main_program(self, block: Block) -> Program:
        """The program that takes most of the time and memory of stepping ``block``."""
        arguments = self._arguments(block, block.load(), 1)
        effort = Effort.SOME if self.small else Effort.FULL
        if self.small and self.data_bytes * self.job.restarts < _TRIFLE_BYTES:
            effort = Effort.LITTLE
        return program(loop.advance, *arguments, effort=effort, span=SPAN)

    def advance(self, blocks: list[Block], ticks: int) -> None:
        """Step each block ``ticks`` times, or until its restarts have ended."""
        kinds = {block.careful: block for block in blocks}
        programs = {careful: self.main_program(block) for careful, block in kinds.items()}
        tasks: list[Callable[[], None]] = [
            functools.partial(self._advance, programs[block.careful], block, ticks)
            for block in blocks
        ]
        together = self.copies == 1 and all(p.self_contained for p in programs.values())
        self._stop.clear()
        threads.perform(tasks, together, self._stop.set)

    def score(self, params: list[Params]) -> list[np.ndarray]:
        """The log-likelihoods of blocks of parameters."""
        return [np.asarray(loop.log_likelihoods(self.problem, block)) for block in params]

    def fingerprint(self) -> str:
        """A digest of all the data."""
        return digest(self.problem.data)

    def agree(self, compute: Callable[[], T]) -> T:
        """What ``compute`` gives in the first process."""
        return compute()

    @property
    def leads(self) -> bool:
        """Whether this is the process that writes files."""
        return True

    def _arguments(self, block: Block, runs: Run, ticks: int) -> tuple[Any, ...]:
        problem, job = self.problems[block.careful], self.job
        return problem, self.method, job.rule, job.key, runs, np.int32(ticks)

    def _advance(self, stepper: Program, block: Block, ticks: int) -> None:
        """How the steps are cut into calls depends on the clock, but changes no result."""
        while ticks > 0 and block.running and not self._stop.is_set():
            before, taken, started = block.load(), min(ticks, stepper.pace), time.monotonic()
            block.store(before, *to_host(stepper(*self._arguments(block, before, taken))))
            pace = _CALL_SECONDS * taken / (time.monotonic() - started + 1e-6)
            stepper.pace = self.agree(functools.partial(int, min(max(pace, 1), SPAN)))
            ticks -= taken


def variants(problem: Problem) -> dict[bool, Problem]:
    """The problem for restarts that must be careful, and the one for the others."""
    if (shortcut := problem.model.shortcut()) is None:
        return {True: problem, False: problem}
    return {True: problem, False: problem.replace(model=shortcut, on_shortcut=True)}


def digest(tree: PyTree) -> str:
    """A hash of the shapes and values of a pytree's arrays."""
    hasher = hashlib.sha256()
    for leaf in jax.tree.leaves(to_host(tree)):
        hasher.update(f"{leaf.dtype}{leaf.shape}".encode())
        hasher.update(np.ascontiguousarray(leaf).data)
    return hasher.hexdigest()
