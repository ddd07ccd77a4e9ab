"""The one place that decides which device work runs on, and so which algorithms are traced."""

import contextlib
from collections.abc import Iterator
from typing import Any, cast

import jax

# JAX keys its caches by this context, so no function is reused for another platform.
_assumed_platform = jax.make_user_context(default_value=None)


def current() -> jax.Device:
    """The device that ``jax.default_device`` names, or else this process's first."""
    chosen = cast(Any, jax.config).jax_default_device
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def platform() -> str:
    """The kind of device that programs are traced for: "cpu", "gpu" or "tpu"."""
    if _assumed_platform.value is not None:
        return _assumed_platform.value
    if cast(Any, jax.config).jax_default_device is None:
        return jax.default_backend()
    return current().platform


def is_cpu() -> bool:
    """Whether to choose the algorithms that do the least work, and not the most parallel ones."""
    return platform() == "cpu"


@contextlib.contextmanager
def assuming(platform: str) -> Iterator[None]:
    """Choose algorithms as if for ``platform``, so that a CPU can run or compile a GPU's."""
    with _assumed_platform(platform):
        yield
