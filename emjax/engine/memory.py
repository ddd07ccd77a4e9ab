"""How much memory there is, and quick refusals of what cannot fit in it."""

from emjax.core.runtime import device
from emjax.core.runtime.host import host_memory

_MOST_RESTARTS = 10**7
# Blocks on a CPU share their memory with the user's other work, and gain nothing from more.
_CPU_BLOCK_BYTES = 2**28


def device_memory() -> int:
    """The bytes that are free on the device that the fit runs on."""
    stats = device.current().memory_stats() or {}
    if "bytes_limit" not in stats:
        return host_memory()
    return stats["bytes_limit"] - stats.get("bytes_in_use", 0)


def block_budget() -> int:
    """The working memory that one block of restarts should stay within."""
    return _CPU_BLOCK_BYTES if device.is_cpu() else device_memory() // 2


def check_fits(needed: int) -> None:
    """Refuse a model of which a single restart needs more than the device has."""
    if needed > (available := device_memory()):
        raise ValueError(
            f"One restart of this model needs at least {needed / 2**30:.3g} GiB, and the device's "
            f"limit is {available / 2**30:.3g} GiB. Use fewer components or columns, or a form "
            "with fewer parameters, such as a diagonal covariance."
        )


def check_restarts(restarts: int, bytes_each: int) -> None:
    """Refuse more restarts than the host can keep a record of."""
    limit = min(_MOST_RESTARTS, max(host_memory() // 2 // bytes_each, 1))
    if restarts > limit:
        raise ValueError(
            f"restarts={restarts:,} is over the limit of {limit:,} for this model on this machine, "
            "since the result keeps the parameters and history of each. Ask for fewer."
        )


def is_out_of_memory(error: Exception) -> bool:
    """Whether an error from XLA says that an allocation failed."""
    return any(sign in str(error) for sign in ("RESOURCE_EXHAUSTED", "Out of memory"))
