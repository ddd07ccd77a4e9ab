"""Keeps compiled programs on disk, so that a later process need neither trace nor compile them.

An entry is a pickle that holds machine code, so reading one is as good as running it. Entries are
therefore read only from a folder, and from files, that no other user can write to. Whatever goes
wrong with the folder or with an entry, the caller simply computes the value again.
"""

import contextlib
import functools
import hashlib
import inspect
import itertools
import os
import pathlib
import pickle
import platform
import stat
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jaxlib
import numpy as np

from emjax.core.module import Module, attributes, is_module
from emjax.core.runtime import device

T = TypeVar("T")

# When the entries take more than this, those that were used longest ago are removed.
_MOST_BYTES = 2**29
# Only files with this ending are ever read or removed, whatever else the folder holds.
_ENDING = ".emjax-program"
_CHECKSUM_BYTES = 32
_PACKAGE = pathlib.Path(__file__).parents[2]
_IMPORTED_AT = time.time()


class _UserCodeError(Exception):
    """A value holds code that is not emjax's own, and that may differ in the next process."""


def key_of(*parts: object) -> str | None:
    """The name of the entry for a program that ``parts`` determine.

    Arrays count by their shapes and types. The key also covers emjax's source, the versions of
    the libraries, the device and all of JAX's settings.

    Returns:
        None if the cache is off, or if ``parts`` hold anything of a user's own.
    """
    if _folder() is None:
        return None
    try:
        description = _describe(parts), _installation(), _settings()
    except (_UserCodeError, OSError):
        return None
    return hashlib.sha256(repr(description).encode()).hexdigest()


def load(key: str | None, restore: Callable[..., T]) -> T | None:
    """``restore(*values)`` of the values that were stored under ``key``; None if that fails."""
    if key is None or (folder := _folder()) is None:
        return None
    path = folder / (key + _ENDING)
    try:
        with path.open("rb") as file:
            if not (_is_private(folder.stat()) and _is_private(os.fstat(file.fileno()))):
                return None
            checksum, contents = file.read(_CHECKSUM_BYTES), file.read()
        if checksum != _checksum(key, contents):
            return None
        with contextlib.suppress(OSError):
            path.touch()  # Marks the entry as recently used.
        return restore(*pickle.loads(contents))
    except Exception:  # Unpickling and XLA's loader may raise anything.
        return None


def store(key: str | None, values: Callable[[], tuple[object, ...]]) -> None:
    """Keep what ``values()`` returns under ``key``, if that is possible."""
    if key is None or (folder := _folder()) is None:
        return
    with contextlib.suppress(Exception):  # Such as a full disk, or a program that XLA cannot save.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            contents = pickle.dumps(values())
            _write_atomically(folder / (key + _ENDING), _checksum(key, contents) + contents)
            _remove_oldest(folder)


def _folder() -> pathlib.Path | None:
    """The folder that ``EMJAX_CACHE`` names, or else one in the user's own cache folder."""
    named = os.environ.get("EMJAX_CACHE", "")
    if named.lower() == "off":
        return None
    try:
        if sys.platform == "win32":
            # Python cannot read Windows' permissions, so only the user's profile is trusted.
            own = pathlib.Path(os.environ["LOCALAPPDATA"])
            folder = pathlib.Path(named).expanduser().resolve() if named else own / "emjax"
            return folder if folder.is_relative_to(pathlib.Path.home()) else None
        if named:
            return pathlib.Path(named).expanduser()
        if sys.platform == "darwin":
            return pathlib.Path.home() / "Library" / "Caches" / "emjax"
        own = pathlib.Path(os.environ.get("XDG_CACHE_HOME", ""))
        return (own if own.is_absolute() else pathlib.Path.home() / ".cache") / "emjax"
    except (KeyError, RuntimeError):  # The user has no home.
        return None


def _is_private(status: os.stat_result) -> bool:
    """Whether a file or folder is this user's, and nobody else may write to it."""
    if sys.platform == "win32":
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(key: str, contents: bytes) -> bytes:
    """Covers the key too, so that an entry under another's name is not taken for it."""
    return hashlib.sha256(key.encode() + contents).digest()


def _write_atomically(path: pathlib.Path, contents: bytes) -> None:
    # A draft has the entries' ending, so one that a killed process leaves is removed in its turn.
    descriptor, draft = tempfile.mkstemp(_ENDING, "draft-", path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(contents)
        os.replace(draft, path)
    finally:
        pathlib.Path(draft).unlink(missing_ok=True)


def _remove_oldest(folder: pathlib.Path) -> None:
    entries = []
    for path in folder.glob("*" + _ENDING):
        with contextlib.suppress(FileNotFoundError):  # Another process has just removed it.
            status = path.stat()
            entries.append((status.st_mtime_ns, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)


# What a key covers.


def _describe(value: object) -> object:
    """Plain values that tell ``value`` from any other for which a program would differ."""
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if isinstance(value, np.generic) and not isinstance(value, np.floating):
        return repr(value)  # A module keeps such a number static, as it does an int.
    if isinstance(value, jax.Array | np.ndarray | np.floating | jax.ShapeDtypeStruct):
        committed = isinstance(value, jax.Array) and value.committed
        # A stored program is loaded for the current device alone.
        elsewhere = committed and not device.lies_only_on(cast(jax.Array, value), device.current())
        if elsewhere or str(value.dtype) == "object":
            raise _UserCodeError
        return "array", value.shape, str(value.dtype), getattr(value, "weak_type", False), committed
    if type(value) in (tuple, list):
        return type(value).__name__, [_describe(item) for item in cast(list[object], value)]
    if type(value) is dict:
        return "dict", [_describe(pair) for pair in sorted(value.items())]
    if isinstance(value, type) or hasattr(value, "__code__"):
        return _own_name(value)
    if isinstance(value, Module):
        # Floats are arguments of the program, as arrays are, so their values do not matter.
        plain = jax.tree.map(_without_value, attributes(value), is_leaf=is_module)
        return _own_name(type(value)), _describe(plain)
    if isinstance(value, tuple):  # A named tuple.
        return _own_name(type(value)), _describe(tuple(value))
    return _own_name(type(value)), _describe(vars(value))


def _without_value(leaf: object) -> object:
    return np.float64(0) if isinstance(leaf, float) else leaf


def _own_name(code: object) -> str:
    """The full name of one of emjax's top-level classes or functions."""
    module, name = getattr(code, "__module__", None) or "", getattr(code, "__qualname__", "")
    found: Any = getattr(sys.modules.get(module), name, None)
    # The name of a decorated function stands for its wrapper.
    if not module.startswith("emjax.") or not (found is code or inspect.unwrap(found) is code):
        raise _UserCodeError
    return f"{module}.{name}"


@functools.cache
def _installation() -> tuple[str, ...]:
    """The source of emjax, the versions of what it runs on, and the processor."""
    sources = sorted(_PACKAGE.rglob("*.py"))
    if not sources or max(path.stat().st_mtime for path in sources) > _IMPORTED_AT:
        raise OSError("The source on disk is absent, or is not what this process runs.")
    source = hashlib.sha256(b"\0".join(path.read_bytes() for path in sources)).hexdigest()
    return source, sys.version, jax.__version__, jaxlib.__version__, np.__version__, _processor()


def _processor() -> str:
    """The CPU's model and instruction sets, since a home folder may serve several machines."""
    if sys.platform != "linux":
        return f"{platform.machine()} {platform.node()}"
    with open("/proc/cpuinfo") as lines:
        first = list(itertools.takewhile(str.strip, lines))  # A blank line ends the first core.
    kept = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU ", "isa", "cpu\t")
    return platform.machine() + "".join(line for line in first if line.startswith(kept))


def _settings() -> tuple[object, ...]:
    """The device, and every option of JAX and XLA as it stands in this thread."""
    chosen = device.current()
    return (
        (chosen.platform, chosen.id, chosen.device_kind, chosen.client.platform_version),
        (getattr(chosen, "compute_capability", None), device.platform()),
        (chosen.memory_stats() or {}).get("bytes_limit"),  # An accelerator's chunks follow it.
        sorted((name, str(value)) for name, value in jax.config.values.items()),
        str(jax.sharding.get_abstract_mesh()),
        os.environ.get("XLA_FLAGS"),
    )
