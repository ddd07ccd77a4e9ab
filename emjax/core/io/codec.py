"""Converts values to JSON and arrays, and back. Decoding imports nothing, and calls no __init__."""

import dataclasses
import datetime
import hashlib
import json
import sys
import types
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np

from emjax.core import errors
from emjax.core.io import schema
from emjax.core.module import Module, attributes, rebuild

#: Nested dicts, lists, strings, integers, booleans and None, as the `json` module handles them.
Json: TypeAlias = Any

# How many levels of functions inside functions a description looks into. A function may refer to
# itself, so there must be a limit. Checkpoints store the descriptions, so it must not change.
_CLOSURE_DEPTH = 4

_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple, "frozenset": frozenset}
_DATES: dict[str, Any] = {"date": datetime.date, "datetime": datetime.datetime}


class Described(Module):
    """A placeholder for something that a file cannot hold, such as a function."""

    description: str

    def __repr__(self) -> str:
        return f"<{self.description}>"


def encode(value: object) -> tuple[Json, dict[str, np.ndarray]]:
    """Return a description of ``value`` that JSON can hold, and the arrays that it refers to."""
    arrays: dict[str, np.ndarray] = {}

    def walk(value: Any) -> Json:
        if isinstance(value, jax.Array | np.ndarray | np.generic):
            return array(value)
        if value is None or type(value) in (bool, int, str):
            return value
        if isinstance(value, float):
            return {"float": repr(value)}
        if isinstance(value, bytes):
            return {"bytes": value.hex()}
        if isinstance(value, datetime.date):
            kind = "datetime" if isinstance(value, datetime.datetime) else "date"
            return {kind: value.isoformat()}
        if isinstance(value, type) and value is vars(errors).get(value.__name__, errors):
            return {"warning": value.__name__}
        if (fields := _fields(value)) is not None:
            stored = {now: field for field, now in schema.renamed_fields(type(value)).items()}
            fields = {stored.get(name, name): field for name, field in fields.items()}
            fields = {name: walk(field) for name, field in sorted(fields.items())}
            return {"class": schema.class_name(type(value)), "fields": fields}
        if isinstance(value, Mapping):
            return {"dict": [[walk(key), walk(item)] for key, item in value.items()]}
        if type(value).__name__ in _SEQUENCES:
            items = sorted(value, key=repr) if isinstance(value, frozenset) else value
            return {type(value).__name__: [walk(item) for item in items]}
        return {"described": _describe(value)}

    def array(value: Any) -> Json:
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return {"key": array(jax.random.key_data(value))}
        if value.dtype.kind not in "biuf":
            items = value.astype(str) if value.dtype.kind in "mM" else value
            flat = [walk(item) for item in np.ravel(items).tolist()]
            return {"items": flat, "dtype": value.dtype.str, "shape": list(value.shape)}
        name = str(len(arrays))
        arrays[name] = np.array(value, value.dtype.newbyteorder("="), order="C")
        return {"scalar" if isinstance(value, np.generic) else "array": name}

    return walk(value), arrays


def decode(description: Json, arrays: dict[str, np.ndarray], supplied: object = None) -> Any:
    """Rebuild the value that `encode` described.

    A file cannot hold functions or a user's classes. Each is taken from its counterpart, which is
    the object at the same place in ``supplied``. If there is none, it comes back as `Described`.
    """

    def walk(node: Json, counterpart: object) -> Any:
        if not isinstance(node, dict):
            return node
        kind, content = next(iter(node.items()))
        if kind in _SEQUENCES:
            counterparts: Iterable[object] = [None] * len(content)
            if isinstance(counterpart, list | tuple) and len(counterpart) == len(content):
                counterparts = counterpart
            return _SEQUENCES[kind](map(walk, content, counterparts))
        if kind in _DATES:
            return _DATES[kind].fromisoformat(content)
        match kind:
            case "array":
                return arrays[content]
            case "scalar":
                return arrays[content][()]
            case "key":
                return jax.random.wrap_key_data(walk(content, None))
            case "items":
                items = np.fromiter((walk(item, None) for item in content), object, len(content))
                return items.astype(node["dtype"]).reshape(node["shape"])
            case "float":
                return float(content)
            case "bytes":
                return bytes.fromhex(content)
            case "warning":
                return getattr(errors, content)
            case "dict":
                known = counterpart if isinstance(counterpart, Mapping) else {}
                return {(key := walk(k, None)): walk(item, known.get(key)) for k, item in content}
            case "class":
                return instance(content, node["fields"], counterpart)
        return Described(content) if counterpart is None else counterpart

    def instance(name: str, fields: dict[str, Json], counterpart: object) -> Any:
        matches = counterpart is not None and schema.class_name(type(counterpart)) == name
        cls: Any = type(counterpart) if matches else _find_class(name)
        if cls is None:
            return Described(name)
        schema.check_fields(name, set(fields))
        renamed = schema.renamed_fields(cls)
        counterparts = (_fields(counterpart) or {}) if matches else {}
        fields = {renamed.get(field, field): item for field, item in fields.items()}
        values = {field: walk(item, counterparts.get(field)) for field, item in fields.items()}
        if issubclass(cls, Module):
            return rebuild(cls, values)
        if issubclass(cls, tuple):
            return tuple.__new__(cls, [values[field] for field in cls._fields])
        made = object.__new__(cls)
        for field, item in values.items():
            object.__setattr__(made, field, item)
        # A data class may need more than its fields, as a flax module does. So if the supplied one
        # has the same values, use it.
        return counterpart if matches and digest(made) == digest(counterpart) else made

    return walk(description, supplied)


def undecoded(value: object) -> list[str]:
    """List the descriptions of everything within ``value`` that is only `Described`."""
    if isinstance(value, Described):
        return [value.description]
    inside = _fields(value) or (value if isinstance(value, Mapping | list | tuple) else ())
    items = inside.values() if isinstance(inside, Mapping) else inside
    return [description for item in items for description in undecoded(item)]


def digest(value: object) -> str:
    """Hash everything that `encode` keeps of ``value``."""
    description, arrays = encode(value)
    return hash_arrays(arrays.values(), text=json.dumps(description))


def hash_arrays(arrays: Iterable[np.ndarray] | Mapping[str, np.ndarray], text: str = "") -> str:
    """Return the SHA-256 of ``text`` followed by each array's dtype, shape and bytes.

    Files and checkpoints store these hashes, so what is hashed must never change.

    Args:
        arrays: NumPy arrays, which are hashed in order. A mapping is hashed in order of its names,
            and the names are hashed too.
        text: whatever else the hash should cover.
    """
    if isinstance(arrays, Mapping):
        labelled = [(f"{name} {a.dtype} {a.shape}", a) for name, a in sorted(arrays.items())]
    else:
        labelled = [(f"{a.dtype}{a.shape}", a) for a in arrays]
    hasher = hashlib.sha256(text.encode())
    for label, array in labelled:
        hasher.update(label.encode())
        hasher.update(np.ascontiguousarray(array).data)
    return hasher.hexdigest()


def _fields(value: object) -> dict[str, Any] | None:
    """Return the attributes of a module, a named tuple or a data class, and otherwise None."""
    if isinstance(value, Module):
        return attributes(value)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return dict(zip(value._fields, value, strict=True))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return None


def _find_class(name: str) -> Any:
    """Find the class that a file calls ``name`` among those already defined, or return None.

    It must be listed in `schema.FIELDS`, or be a user's named tuple or data class of parameters.
    """
    found = [cls for cls in subclasses(tuple) if hasattr(cls, "_fields")]
    if name.startswith("emjax."):
        found = [*found, *subclasses(Module)] if name in schema.FIELDS else []
    else:
        scopes = [vars(module) for module in list(sys.modules.values()) if module is not None]
        named = [scope.get(name) for scope in scopes]
        found += [cls for cls in named if isinstance(cls, type) and dataclasses.is_dataclass(cls)]
        found = [cls for cls in found if not issubclass(cls, Module)]
    return next((cls for cls in reversed(found) if schema.class_name(cls) == name), None)


def subclasses(cls: type) -> Iterator[type]:
    """Yield every class that is already defined and derives from ``cls``."""
    children: list[type] = type.__subclasses__(cls)
    for subclass in children:
        yield subclass
        yield from subclasses(subclass)


def _describe(value: object) -> str:
    """Describe an object alike in every process. A function's includes a hash of its constants."""
    name = getattr(value, "__qualname__", type(value).__qualname__)
    if not isinstance(value, types.FunctionType):
        return f"object {name}"
    return f"function {name} {_numbers_in(value, _CLOSURE_DEPTH)[:8]}"


def _numbers_in(value: object, depth: int) -> str:
    """Hash the constants and captured values of a function.

    This tells apart functions of one name, such as two lambdas, or optimisers with different rates.
    """
    if isinstance(value, types.FunctionType) and depth:
        cells = [cell.cell_contents for cell in value.__closure__ or () if _is_filled(cell)]
        code = value.__code__
        captured = jax.tree.leaves([cells, value.__defaults__, code.co_consts, code.co_names])
        return digest([_numbers_in(item, depth - 1) for item in captured])
    return digest(value) if isinstance(value, int | float | str | np.ndarray | jax.Array) else ""


def _is_filled(cell: types.CellType) -> bool:
    try:
        cell.cell_contents  # noqa: B018
    except ValueError:
        return False
    return True
