"""Compiles the programs that an analysis calls from the host, as quickly as its size allows."""

from collections.abc import Callable, Hashable

import jax

from emjax.core.problem import Problem
from emjax.core.runtime.compilation import Effort, Program, program
from emjax.core.types import Params, PyTree
from emjax.engine import threads
from emjax.engine.batches import size_of

# An analysis makes a few passes over the data for each parameter. Each effort serves up to this
# product of bytes and parameters, below which faster code would not repay its compilation.
_MOST_WORK = {Effort.LEAST: 2**20, Effort.LITTLE: 2**23, Effort.SOME: 2**26}


def program_at(
    function: Callable[..., PyTree],
    problem: Problem,
    params: Params,
    /,
    *others: PyTree,
    **static: Hashable,
) -> Program:
    """Return the program of ``function(problem, params, *others, **static)``."""
    effort = effort_for(problem, params)
    return program(function, problem, params, *others, effort=effort, **static)


def effort_for(problem: Problem, params: Params) -> Effort:
    """Choose how hard to optimise the programs of ``problem`` with these parameters."""
    work = size_of(problem) * sum(leaf.size for leaf in jax.tree.leaves(params))
    return next((effort for effort, most in _MOST_WORK.items() if work < most), Effort.FULL)


def compile_ahead(pending: Program) -> None:
    """Compile ``pending`` on another thread, while this one traces or compiles the next."""
    threads.start(pending.compile)
