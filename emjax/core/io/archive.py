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

#: For each older version, what turns its description and arrays into those of the next.
MIGRATIONS: dict[
    int, Callable[[Any, dict[str, np.ndarray]], tuple[Any, dict[str, np.ndarray]]]
] = {}


def write(path: str | os.PathLike[str], kind: str, value: Any) -> None:
    """Write ``value`` so that ``path`` holds, at every moment, its old contents or all the new."""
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
    draft = os.path.join(folder, f".{name}.{uuid.uuid4().hex[:8]}.part")
    try:
        with open(draft, "xb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(draft)


def remove_drafts(path: str | os.PathLike[str]) -> None:
    """Remove what writers of ``path`` left behind when they were killed."""
    folder, name = os.path.split(os.path.realpath(path))
    for draft in glob.glob(
        os.path.join(glob.escape(folder), f".{glob.escape(name)}.{'?' * 8}.part")
    ):
        os.remove(draft)


def read(path: str | os.PathLike[str], kind: str, supplied: Any = None) -> Any:
    """The value in a file of this ``kind``. ``supplied`` is as in `codec.decode`."""
    import safetensors.numpy

    with open(path, "rb") as file:
        contents = file.read()
    name = repr(os.fspath(path))
    try:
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
        whole = codec.hash_arrays(arrays, text) == metadata["sha256"]
    except (safetensors.SafetensorError, KeyError, ValueError, TypeError, AttributeError):
        whole = False
    if not whole:
        raise ValueError(f"{name} is cut short or damaged: its contents do not match its checksum.")
    if metadata.get("kind") != kind:
        raise ValueError(f"{name} holds a {metadata.get('kind')}, not a {kind}.")
    description = json.loads(text)
    for old in range(version, VERSION):
        description, arrays = MIGRATIONS[old](description, arrays)
    return codec.decode(description, arrays, supplied)
