"""Compiled programs, kept in memory and on disk so that an equal fit never compiles twice."""

import enum
import functools
import inspect
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar, cast, overload

import jax
from jax.experimental import serialize_executable
from jax.extend.core import get_opaque_trace_state

from emjax.core.runtime import device, disk_cache
from emjax.core.runtime.memory_cache import MemoryCache
from emjax.core.runtime.settings import entry_point
from emjax.core.types import PyTree

P = ParamSpec("P")
T = TypeVar("T")

# Few programs are kept, since each takes hundreds of memory mappings and Linux allows 65,530.
_programs: MemoryCache["Program"] = MemoryCache(96)

# The bytes of arguments up to which `jit` compiles with little effort, and with some. The faster
# code of the next effort would take hundreds of calls to repay its longer compilation.
_LITTLE_EFFORT_BYTES = 2**16
_SOME_EFFORT_BYTES = 2**21

with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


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
        types = jax.tree.map(_without_value, arguments)
        self._key = disk_cache.key_of(function, types, static, self._options)
        restore = functools.partial(self._restore, jax.tree.structure((arguments, {})))
        if disk_cache.load(self._key, restore) is None:
            self._lowered = jax.jit(functools.partial(function, **static)).lower(*arguments)
            self.outputs = jax.tree.map(_plain_shape, self._lowered.out_info)
            self.self_contained = "custom_call" not in self._lowered.as_text()

    def compile(self) -> jax.stages.Compiled:
        """The executable."""
        with self._compiling:
            if self._compiled is None:
                compiled = self._build()
                memory = compiled.memory_analysis()
                self._bytes = (
                    memory.temp_size_in_bytes + memory.output_size_in_bytes if memory else 0
                )
                # XLA cannot save a program that sorts once it has run, so this comes first.
                disk_cache.store(self._key, lambda: self._saved(compiled))
                self._compiled = compiled
        return self._compiled

    @property
    def is_compiled(self) -> bool:
        """Whether `compile` would return at once."""
        return self._compiled is not None

    @property
    def working_memory(self) -> int:
        """The bytes that a call needs on each device, beyond its arguments."""
        self.compile()
        return self._bytes

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.compile()(*arguments)

    def _build(self) -> jax.stages.Compiled:
        try:
            return self._lowered.compile(dict(self._options) or None)
        except jax.errors.JaxRuntimeError:
            # XLA's options come and go between releases.
            known = dict(filter(_is_known, self._options))
            if len(known) == len(self._options):
                raise
            return self._lowered.compile(known or None)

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
    """The program of ``function`` with ``static`` keywords, for ``arguments`` of these shapes.

    It is made for the device that the arguments are committed to, or else for the default one.
    """
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple(map(_type_of, leaves))

    def make() -> Program:
        devices = {d for *_, sharding in types if sharding for d in sharding.device_set}
        if len(devices) != 1:
            return Program(function, arguments, static, effort)
        with device.running_on(list(devices)):
            return Program(function, arguments, static, effort)

    return _programs.get((function, effort, tuple(static.items()), structure, types), make)


@overload
def jit(function: Callable[P, T], /) -> Callable[P, T]: ...
@overload
def jit(
    *, static_argnames: str | tuple[str, ...] = (), effort: Effort | None = None
) -> Callable[[Callable[P, T]], Callable[P, T]]: ...
def jit(
    function: Callable[..., PyTree] | None = None,
    /,
    *,
    static_argnames: str | tuple[str, ...] = (),
    effort: Effort | None = None,
) -> Callable[..., Any]:
    """Decorate a top-level function as ``jax.jit`` does, and keep its programs on disk too.

    Under a JAX transformation, or with jit disabled, the result behaves just as ``jax.jit``'s.

    Args:
        function: what to compile.
        static_argnames: the arguments that are hashable constants, and not arrays.
        effort: how hard to optimise. By default, the larger the arguments, the harder.
    """
    if function is None:
        return functools.partial(jit, static_argnames=static_argnames, effort=effort)
    names = (static_argnames,) if isinstance(static_argnames, str) else static_argnames
    jitted = jax.jit(function, static_argnames=names)
    signature = inspect.signature(function)

    @entry_point
    @functools.wraps(function)
    def call(*arguments: PyTree, **keywords: PyTree) -> PyTree:
        if not is_eager():
            return jitted(*arguments, **keywords)
        if not (names or keywords):
            return program(function, *arguments, effort=effort or _effort_for(arguments))(
                *arguments
            )
        given = signature.bind(*arguments, **keywords).arguments
        static = {name: given.pop(name) for name in names if name in given}
        chosen = effort or _effort_for(given)
        return program(_call_by_name, given, effort=chosen, callee=function, **static)(given)

    return call


def is_eager() -> bool:
    """Whether jit is enabled and no JAX transformation is under way, so that nothing is traced."""
    return get_opaque_trace_state() == _NO_TRACE and not cast(Any, jax.config).jax_disable_jit


def _call_by_name(
    given: dict[str, PyTree], *, callee: Callable[..., PyTree], **static: Hashable
) -> PyTree:
    return callee(**given, **static)


def _effort_for(arguments: PyTree) -> Effort:
    size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(arguments))
    if size < _LITTLE_EFFORT_BYTES:
        return Effort.LITTLE
    return Effort.SOME if size < _SOME_EFFORT_BYTES else Effort.FULL


def _type_of(leaf: Any) -> tuple[Any, ...]:
    """All that a program depends on in one array: its shape, type and, last, its devices."""
    leaf = _without_value(leaf)
    placement = leaf.sharding if getattr(leaf, "committed", False) else None
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False), placement


def _without_value(leaf: Any) -> Any:
    """Replace a Python number by its type, on which alone a program depends."""
    if hasattr(leaf, "dtype"):
        return leaf
    found = jax.typeof(leaf)
    return jax.ShapeDtypeStruct((), found.dtype, weak_type=found.weak_type)


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """Whether this release of XLA accepts a compiler option."""
    try:
        jax.jit(lambda: 0).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _plain_shape(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    """The shape and type without the device, which could not be stored."""
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


@functools.cache
def _load_lapack() -> None:
    """Make LAPACK's routines known to XLA, which jaxlib does only when it lowers a call of one."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
