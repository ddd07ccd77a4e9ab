"""The one place that decides which device work runs on, and so which algorithms are traced."""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence
from typing import Any, cast

import jax

# JAX keys its caches by this context, so no function is reused for another platform.
_assumed_platform = jax.make_user_context(default_value=None)
# The devices of the innermost `running_on`, if there is one.
_chosen: contextvars.ContextVar[Sequence[jax.Device]] = contextvars.ContextVar("chosen", default=())


def current() -> jax.Device:
    """The device that ``jax.default_device`` names, or else this process's first."""
    default = _default()
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


def available() -> Sequence[jax.Device]:
    """The devices over which a fit may spread its restarts. The first is the `current` one."""
    if (chosen := _chosen.get()) and chosen[0] == current():
        return chosen
    return jax.local_devices() if _default() is None else [current()]


def platform() -> str:
    """The kind of device that programs are traced for: "cpu", "gpu" or "tpu"."""
    if _assumed_platform.value is not None:
        return _assumed_platform.value
    return jax.default_backend() if _default() is None else current().platform


def is_cpu() -> bool:
    """Whether to choose the algorithms that do the least work, and not the most parallel ones."""
    return platform() == "cpu"


def lies_only_on(array: jax.Array, chosen: jax.Device) -> bool:
    """Whether ``array`` is on that one device, and on no mesh."""
    return array.sharding == jax.sharding.make_single_device_sharding(chosen)


@contextlib.contextmanager
def running_on(devices: Sequence[jax.Device]) -> Iterator[None]:
    """Make ``devices`` the `available` ones, and the first of them JAX's default."""
    # JAX traces anew under another default, even if that names the device that it used before.
    unchanged = devices[0] == current()
    token = _chosen.set(devices)
    try:
        with contextlib.nullcontext() if unchanged else jax.default_device(devices[0]):
            yield
    finally:
        _chosen.reset(token)


@contextlib.contextmanager
def assuming(platform: str | None) -> Iterator[None]:
    """Choose algorithms as if for ``platform``, so that a CPU can run or compile a GPU's."""
    with _assumed_platform(platform):
        yield


def assumed() -> str | None:
    """The platform of the innermost `assuming`, or None outside of any."""
    return _assumed_platform.value


def _default() -> jax.Device | str | None:
    return cast(Any, jax.config).jax_default_device
