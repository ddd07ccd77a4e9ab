"""The file format of saved results and checkpoints. The manual's page on saving describes it."""

import contextlib
import glob
import json
import os
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np

from emjax.core.io import codec

VERSION = 1

#: A file's description and its arrays, as `codec.encode` returns them.
Contents = tuple[codec.Json, dict[str, np.ndarray]]

#: For each older version, the function that turns its contents into those of the next version.
MIGRATIONS: dict[int, Callable[[codec.Json, dict[str, np.ndarray]], Contents]] = {}


def write(path: str | os.PathLike[str], kind: str, value: object) -> None:
    """Write ``value`` atomically: ``path`` always holds either its old or its new contents."""
    import safetensors.numpy  # Imported late: most programs save nothing.

    description, arrays = codec.encode(value)
    text = json.dumps(description)
    metadata = {"format": "emjax", "version": str(VERSION), "kind": kind, "contents": text}
    metadata["sha256"] = codec.hash_arrays(arrays, text)
    contents = safetensors.numpy.save(arrays, metadata)
    path = os.path.realpath(path)
    folder, name = os.path.split(path)
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"Cannot write {path!r}: its folder does not exist.")
    if os.path.isdir(path):
        raise IsADirectoryError(f"Cannot write {path!r}: it is a folder. Name a file.")
    temporary = os.path.join(folder, f".{name}.{uuid.uuid4().hex[:8]}.part")
    try:
        with open(temporary, "xb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(temporary)


def remove_temporary_files(path: str | os.PathLike[str]) -> None:
    """Remove the temporary files that writers of ``path`` left behind when they were killed."""
    folder, name = os.path.split(os.path.realpath(path))
    pattern = os.path.join(glob.escape(folder), f".{glob.escape(name)}.{'?' * 8}.part")
    for temporary in glob.glob(pattern):
        os.remove(temporary)


def read(path: str | os.PathLike[str], kind: str, supplied: object = None) -> Any:
    """Read the value in a file of this ``kind``. ``supplied`` is as in `codec.decode`."""
    import safetensors.numpy

    with open(path, "rb") as file:
        contents = file.read()
    name = repr(os.fspath(path))
    try:
        # A safetensors file begins with the length of its JSON header, in 8 bytes.
        header = json.loads(contents[8 : 8 + int.from_bytes(contents[:8], "little")])
        metadata = dict(header["__metadata__"])
        version = int(metadata["version"]) if metadata["format"] == "emjax" else 0
    except (ValueError, KeyError, TypeError, RecursionError):
        version = 0
    if version < 1:
        raise ValueError(f"{name} is not an emjax file, or is cut short or damaged at its start.")
    if version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, which is newer than the {VERSION} that this "
            "emjax reads. Upgrade emjax."
        )
    try:
        arrays, text = safetensors.numpy.load(contents), metadata["contents"]
        is_intact = codec.hash_arrays(arrays, text) == metadata["sha256"]
    except (safetensors.SafetensorError, KeyError, ValueError, TypeError, AttributeError):
        is_intact = False
    if not is_intact:
        raise ValueError(f"{name} is cut short or damaged: its contents do not match its checksum.")
    if metadata.get("kind") != kind:
        raise ValueError(f"{name} holds a {metadata.get('kind')}, not a {kind}.")
    description = json.loads(text)
    for old in range(version, VERSION):
        description, arrays = MIGRATIONS[old](description, arrays)
    return codec.decode(description, arrays, supplied)
