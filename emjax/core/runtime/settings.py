"""The JAX settings under which emjax's public functions run. No global option is ever set.

A caller may have made JAX stricter, to find mistakes in their own code. emjax broadcasts, mixes
integers with floats, reads its input on the host, and marks missing values and failed restarts
with NaN and infinity, all on purpose. So it suspends those checks while it runs.
"""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import ParamSpec, TypeVar

import jax

from emjax.core.runtime import device, sharding

P = ParamSpec("P")
T = TypeVar("T")

# Each setting is named as its context manager in `jax` is. It maps to the values that emjax cannot
# run under, and to the one that replaces them.
_REFUSES_TRANSFERS = ("disallow", "disallow_explicit")
_REPLACEMENTS: dict[str, tuple[tuple[object, ...], object]] = {
    # A GPU's default keeps only three digits, so that a correct EM step can lower the likelihood.
    "default_matmul_precision": ((None,), "highest"),
    "numpy_rank_promotion": (("warn", "raise"), "allow"),
    "numpy_dtype_promotion": (("strict",), "standard"),
    "transfer_guard_host_to_device": (_REFUSES_TRANSFERS, "allow"),
    "transfer_guard_device_to_device": (_REFUSES_TRANSFERS, "allow"),
    "transfer_guard_device_to_host": (_REFUSES_TRANSFERS, "allow"),
    "debug_nans": ((True,), False),
    "debug_infs": ((True,), False),
}
# The settings that a worker thread takes over from the thread that gives it a task.
_INHERITED = (
    *_REPLACEMENTS,
    "enable_x64",
    "default_device",
    "default_prng_impl",
    "threefry_partitionable",
)
# Whether the caller of the innermost entry point had ``jax_debug_nans`` on.
_caller_debugs_nans = contextvars.ContextVar("caller_debugs_nans", default=False)


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    """Run a public function under emjax's settings, on the device that its caller chose.

    Matrix products get the highest precision unless one is chosen. A parameter named ``data``
    decides the device, as `sharding.follow_data` describes. One entry point may call another,
    which then changes no setting and so traces nothing anew.
    """
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def run(*arguments: P.args, **keywords: P.kwargs) -> T:
        data = dict(zip(names, arguments, strict=False)).get("data", keywords.get("data"))
        changes = _replacements()
        token = _caller_debugs_nans.set("debug_nans" in changes)
        try:
            with _using(changes):
                return sharding.follow_data(function, arguments, keywords, data)
        finally:
            _caller_debugs_nans.reset(token)

    return run


def with_callers_nan_check(compiled: Callable[P, T]) -> Callable[P, T]:
    """Let the caller's ``jax_debug_nans`` check a compiled function that should return no NaN."""
    if not _caller_debugs_nans.get():
        return compiled
    # Only under ``jax.jit`` does JAX run the function again to find the operation at fault.
    return jax.debug_nans(True)(jax.jit(inspect.unwrap(compiled)))


def derivative_rule(rule: Callable[P, T]) -> Callable[P, T]:
    """Trace the rule of a custom derivative under emjax's settings.

    Under ``grad`` of ``jit``, JAX traces a rule only after the entry point has returned.
    """

    @functools.wraps(rule)
    def run(*arguments: P.args, **keywords: P.kwargs) -> T:
        with _using(_replacements()):
            return rule(*arguments, **keywords)

    return run


def for_another_thread(task: Callable[[], T]) -> Callable[[], T]:
    """Bind ``task`` to this thread's settings and devices, which JAX keeps for each thread."""
    values = {name: _value(name) for name in _INHERITED}
    platform, devices = device.assumed(), device.available()

    def run() -> T:
        changes = {name: value for name, value in values.items() if value != _value(name)}
        with _using(changes), device.assuming(platform), device.running_on(devices):
            return task()

    return run


def _value(name: str) -> object:
    return getattr(jax.config, f"jax_{name}")


def _replacements() -> dict[str, object]:
    """The settings that have to change now, with their new values."""
    return {name: new for name, (old, new) in _REPLACEMENTS.items() if _value(name) in old}


@contextlib.contextmanager
def _using(values: Mapping[str, object]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in values.items():
            stack.enter_context(getattr(jax, name)(value))
        yield
