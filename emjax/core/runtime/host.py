"""How much main memory this process may use."""

import contextlib
import ctypes
import functools
import os
import pathlib
import sys
from collections.abc import Iterator

# The memory to assume, in bytes, where the system does not report it.
_DEFAULT_MEMORY = 8 * 2**30


@functools.cache
def host_memory() -> int:
    """Return the bytes of the machine's main memory, or a container's limit if that is lower."""
    return min([_physical_memory(), *cgroup_limits(pathlib.Path("/"))])


def cgroup_limits(root: pathlib.Path) -> Iterator[int]:
    """Yield the memory limits of this process's Linux control groups, and of those around them.

    A container often sees its own group as the top one, while the process's record gives the
    group's whole path. So every folder up to the top is tried, and absent ones are passed over.
    """
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers:  # Version 2 has one tree of groups for all resources.
            tree, name = root / "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            tree, name = root / "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        group = pathlib.PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # The word "max" stands for no limit.
                yield int((tree / folder / name).read_text())


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX, of which only the total physical memory is read."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


def _physical_memory() -> int:
    if sys.platform == "win32":
        status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
        succeeded = ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status))
        return status.total_physical if succeeded else _DEFAULT_MEMORY
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _DEFAULT_MEMORY
