"""Compiled programs, kept so that an equal fit never compiles twice."""

import collections
import enum
import functools
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

# How many programs are kept. Each takes hundreds of memory mappings, and Linux allows 65,530.
_KEPT = 96
_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_default_device")

_programs: collections.OrderedDict[Hashable, "Program"] = collections.OrderedDict()
_lock = threading.Lock()


class Effort(enum.Enum):
    """How hard the CPU compiler should try, as options for XLA.

    On small data, compiling takes far longer than the fit, so less effort ends sooner.
    """

    FULL = (("xla_cpu_prefer_vector_width", 512),)
    SOME = (
        *FULL,
        ("xla_backend_optimization_level", 1),
        ("xla_llvm_disable_expensive_passes", True),
    )
    LITTLE = (*SOME, ("xla_cpu_use_fusion_emitters", False))
    LEAST = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))


class Program:
    """A function for arguments of one shape: traced at once, and compiled when first needed.

    Attributes:
        outputs: the shapes of what it returns.
        steps_per_call: for the loop, how many steps make a short call, as last measured.
        self_contained: whether it calls nothing outside XLA, such as LAPACK or Python. Only such
            programs may run side by side, since a user's model may hold the batched LAPACK calls
            that `linalg.singly` avoids.
    """

    def __init__(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], effort: Effort
    ) -> None:
        # An optimisation level that the user has set is left alone.
        decided = "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", "")
        self._options = () if decided or jax.default_backend() != "cpu" else effort.value
        self._lowered = jax.jit(function).lower(*arguments)
        self.steps_per_call = 1
        self._compiled: Any = None
        self._compiling = threading.Lock()
        self.outputs = self._lowered.out_info
        self.self_contained = "custom_call" not in self._lowered.as_text()

    def compile(self) -> Any:
        """The executable."""
        with self._compiling:
            if self._compiled is None:
                self._compiled = self._build(self._options)
                self._analysis = self._compiled.memory_analysis()
        return self._compiled

    def _build(self, options: tuple[tuple[str, Any], ...]) -> Any:
        try:
            return self._lowered.compile(dict(options) or None)
        except jax.errors.JaxRuntimeError:
            if not options:
                raise
            return self._build(options[:-1])  # XLA's options come and go between releases.

    @property
    def working_memory(self) -> int:
        """The bytes that a call needs on each device, beyond its arguments."""
        self.compile()
        analysis = self._analysis
        return analysis.temp_size_in_bytes + analysis.output_size_in_bytes if analysis else 0

    def __call__(self, *arguments: Any) -> Any:
        return self.compile()(*arguments)


def program(
    function: Callable[..., Any],
    /,
    *arguments: Any,
    effort: Effort = Effort.FULL,
    **static: Hashable,
) -> Program:
    """The program of ``function`` with ``static`` keywords, for ``arguments`` of these shapes."""
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple(map(_type_of, leaves))
    settings = tuple(getattr(jax.config, name) for name in _SETTINGS)
    signature = function, effort, tuple(static.items()), structure, types, settings
    with _lock:
        if signature in _programs:
            _programs.move_to_end(signature)
            return _programs[signature]
    made = Program(functools.partial(function, **static), arguments, effort)
    with _lock:
        _programs[signature] = made
        if len(_programs) > _KEPT:
            _programs.popitem(last=False)
    return made


def _type_of(leaf: Any) -> Hashable:
    placement = leaf.sharding if getattr(leaf, "committed", False) else None
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False), placement
