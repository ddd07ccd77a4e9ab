"""Compiled programs, kept in memory and on disk so that an equal fit never compiles twice."""

import enum
import functools
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.experimental import serialize_executable

from emjax.core.runtime import device, disk_cache
from emjax.core.runtime.memory_cache import MemoryCache
from emjax.core.types import PyTree

# Few programs are kept, since each takes hundreds of memory mappings and Linux allows 65,530.
_programs: MemoryCache["Program"] = MemoryCache(96)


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
    """A function for arguments of one shape, which is compiled when it is first needed.

    Making one traces the function, unless the disk cache has the program already.

    Attributes:
        outputs: the shapes of what it returns.
        steps_per_call: for the loop, how many steps make a short call, as last measured.
        self_contained: whether it calls nothing outside XLA, such as LAPACK or Python. Only such
            programs may run side by side, since a user's model may hold the batched LAPACK calls
            that `linalg.singly` avoids.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        arguments: tuple[PyTree, ...],
        static: dict[str, Hashable],
        effort: Effort,
    ) -> None:
        # An optimisation level that the user has set is left alone.
        decided = "xla_backend_optimization_level" in os.environ.get("XLA_FLAGS", "")
        self._options = () if decided or not device.is_cpu() else effort.value
        self._compiled: jax.stages.Compiled | None = None
        self._compiling = threading.Lock()
        self.steps_per_call = 1
        self._key = disk_cache.key_of(function, arguments, static, self._options)
        restore = functools.partial(self._restore, jax.tree.structure((arguments, {})))
        if disk_cache.load(self._key, restore) is None:
            self._lowered = jax.jit(functools.partial(function, **static)).lower(*arguments)
            self.outputs = jax.tree.map(_plain_shape, self._lowered.out_info)
            self.self_contained = "custom_call" not in self._lowered.as_text()

    def compile(self) -> jax.stages.Compiled:
        """The executable."""
        with self._compiling:
            if self._compiled is None:
                compiled = self._build(self._options)
                memory = compiled.memory_analysis()
                self._bytes = (
                    memory.temp_size_in_bytes + memory.output_size_in_bytes if memory else 0
                )
                # XLA cannot save a program that sorts once it has run, so this comes first.
                disk_cache.store(self._key, lambda: self._saved(compiled))
                self._compiled = compiled
        return self._compiled

    @property
    def working_memory(self) -> int:
        """The bytes that a call needs on each device, beyond its arguments."""
        self.compile()
        return self._bytes

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.compile()(*arguments)

    def _build(self, options: tuple[tuple[str, Any], ...]) -> jax.stages.Compiled:
        try:
            return self._lowered.compile(dict(options) or None)
        except jax.errors.JaxRuntimeError:
            if not options:
                raise
            return self._build(options[:-1])  # XLA's options come and go between releases.

    def _saved(self, compiled: jax.stages.Compiled) -> tuple[object, ...]:
        executable = serialize_executable.serialize(compiled)[0]
        return executable, self.outputs, self.self_contained, self._bytes

    def _restore(
        self, inputs: PyTree, executable: bytes, outputs: PyTree, self_contained: bool, size: int
    ) -> bool:
        chosen = device.current()
        if not self_contained and chosen.platform == "cpu":
            _load_lapack()
        self._compiled = serialize_executable.deserialize_and_load(
            executable, inputs, jax.tree.structure(outputs), chosen.client, [chosen]
        )
        self.outputs, self.self_contained, self._bytes = outputs, self_contained, size
        return True


def program(
    function: Callable[..., PyTree],
    /,
    *arguments: PyTree,
    effort: Effort = Effort.FULL,
    **static: Hashable,
) -> Program:
    """The program of ``function`` with ``static`` keywords, for ``arguments`` of these shapes."""
    leaves, structure = jax.tree.flatten(arguments)
    signature = function, effort, tuple(static.items()), structure, tuple(map(_type_of, leaves))
    return _programs.get(signature, lambda: Program(function, arguments, static, effort))


def _type_of(leaf: Any) -> Hashable:
    placement = leaf.sharding if getattr(leaf, "committed", False) else None
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False), placement


def _plain_shape(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    """The shape and type without the device, which could not be stored."""
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


@functools.cache
def _load_lapack() -> None:
    """Make LAPACK's routines known to XLA, which jaxlib does only when it lowers a call of one."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
