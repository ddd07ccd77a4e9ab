"""Parameters by name: finding their constraints, and reading the values that users give."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from emjax.constraints import Constraint, Real, real
from emjax.core import numerics
from emjax.core.types import Array, Fixed, HostArray, Params

Constraints = Mapping[str, Constraint]

# The name of parameters that are one bare array, and not a structure of several.
_BARE = "params"
# A message lists at most this many entries, to stay readable.
_ENTRIES_SHOWN = 12


def named(params: Params) -> dict[str, Any]:
    """Return the arrays of any pytree by name, in leaf order. Nested names are joined by dots."""
    leaves = jax.tree.leaves_with_path(params)
    return {_name(path): leaf for path, leaf in leaves}


def unnamed(values: Mapping[str, Any], like: Params) -> Params:
    """Undo `named`: arrange ``values`` in the structure of ``like``."""
    return jax.tree.map_with_path(lambda path, _: values[_name(path)], like)


def constraint_of(constraints: Constraints, name: str) -> Constraint:
    """Look up the constraint of ``name``, or else that of a group which it is nested in."""
    while name not in constraints and "." in name:
        name = name.rpartition(".")[0]
    return constraints.get(name, real)


def is_fixed(fixed: Fixed | None, name: str, value: HostArray) -> Any:
    """Mark which entries of the parameter ``name`` are fixed, in the shape of ``value``."""
    if not fixed or name not in fixed:
        return np.zeros(value.shape, bool)
    return ~numerics.namespace(fixed[name]).isnan(fixed[name])


def impose(params: Params, given: Fixed | None, constraints: Constraints) -> Params:
    """Return ``params`` with the non-NaN entries of ``given`` put in, within the constraints.

    An unconstrained M-step followed by this is the constrained M-step only if the fixed entries do
    not move the maximum of the others.
    """
    values = named(params)
    for name in values.keys() & (given or {}).keys():
        values[name] = constraint_of(constraints, name).complete(values[name], (given or {})[name])
    return unnamed(values, params)


def count_free(params: Params, fixed: Fixed | None, constraints: Constraints) -> Any:
    """Count the free parameters."""
    return sum(
        constraint_of(constraints, name).count(is_fixed(fixed, name, value))
        for name, value in named(params).items()
    )


def abridge(labels: Sequence[str]) -> str:
    """Join labels such as ``coef[1, 0]`` for a message, up to a limit, and count the rest."""
    more = len(labels) - _ENTRIES_SHOWN
    return ", ".join(labels[:_ENTRIES_SHOWN]) + (f" and {more} more" if more > 0 else "")


def as_dict(params: object) -> dict[str, Any]:
    """Check that a user's ``params`` is a dict, for a model that reads it unvalidated."""
    _refuse_result("params", params)
    if not isinstance(params, Mapping):
        raise ValueError(f"params must be a dict of parameters, not {type(params).__name__}.")
    return dict(params)


def read_values(
    argument: str,
    given: Params,
    expected: Params,
    constraints: Constraints | None,
    *,
    restart_axis: bool = False,
    context: str = "",
) -> dict[str, Any]:
    """Validate some parameters that a user gave, and return them by name in their full shapes.

    Args:
        argument: what to call them in a message.
        given: a pytree like the parameters, or a dict with some of their names or groups.
        expected: the shapes that the model expects.
        constraints: what to check the values against; None checks names and shapes only.
        restart_axis: whether a value may have one more axis in front.
        context: why these shapes are expected, for the message.
    """
    _refuse_result(argument, given)
    shapes = {name: leaf.shape for name, leaf in named(expected).items()}
    values = {}
    for name, value in _split(given, "", shapes):
        if name not in shapes:
            wrong = f"has no parameter {name!r}" if name else "takes a dict of parameters"
            raise ValueError(f"{argument}: this model {wrong}; its names are {', '.join(shapes)}.")
        label = f"{argument}[{name!r}]"
        array = _reshape(label, _as_floats(label, value), shapes[name], restart_axis, context)
        if constraints is not None and not numerics.is_traced(array):
            constraint = constraint_of(constraints, name)
            requirement = "finite" if np.isinf(array).any() else constraint.violation(array)
            if requirement:
                shown = np.array2string(array, precision=6, threshold=20, separator=", ")
                raise ValueError(f"{label} must be {requirement}, but is {shown}.")
        values[name] = array
    return values


def _split(given: Params, name: str, names: Collection[str]) -> Iterator[tuple[str, object]]:
    """Take apart what a user gave for the parameter or group ``name``, and name the parts.

    A list may be one array or a group of several, such as layers. Only the model's own ``names``
    can tell. A part whose name the model does not know is yielded whole. None is left out.
    """
    if given is None:
        return
    if not name and set(names) == {_BARE} and not isinstance(given, Mapping):
        name = _BARE
    prefix = f"{name}." if name else ""
    parts = []
    if name not in names and any(other.startswith(prefix) for other in names):
        parts = _children(given, numbered=f"{prefix}0" in names)
    for key, part in parts:
        yield from _split(part, prefix + key, names)
    # A function, such as a network's activation, is part of the structure and not a parameter.
    has_values = not all(map(callable, jax.tree.leaves(given)))
    if not parts and (name in names or has_values or (callable(given) and not name)):
        yield name, given


def _children(node: Params, *, numbered: bool) -> list[tuple[str, Params]]:
    """List what a pytree holds one level down. If ``numbered``, an array counts as a list."""
    if isinstance(node, Mapping):
        return [(str(key), child) for key, child in node.items()]
    if numbered and getattr(node, "ndim", 0) > 0:
        node = list(node)
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return [(_name(path), child) for path, child in children if path]


def _name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".") or _BARE


def _as_floats(label: str, value: object) -> np.ndarray:
    xp: Any = jax.numpy if numerics.is_traced(value) else np
    try:
        return xp.asarray(value, dtype=numerics.float_dtype())
    except (TypeError, ValueError):
        raise ValueError(f"{label} must be an array of numbers, not {value!r}.") from None


def _reshape(
    label: str, array: np.ndarray, shape: tuple[int, ...], restart_axis: bool, context: str
) -> np.ndarray:
    """Give ``array`` its expected shape if it differs only in axes of length 1, or else raise."""

    def squeezed(sizes: tuple[int, ...]) -> list[int]:
        return [size for size in sizes if size != 1]

    if squeezed(array.shape) == squeezed(shape) and (array.ndim <= len(shape) or array.size == 1):
        return array.reshape(shape)
    if restart_axis and array.ndim and squeezed(array.shape[1:]) == squeezed(shape):
        return array.reshape(len(array), *shape)
    also = ", or that with a leading axis of restarts" if restart_axis else ""
    raise ValueError(f"{label} has shape {array.shape}; expected {shape}{context}{also}.")


def _refuse_result(argument: str, given: object) -> None:
    if hasattr(given, "params") and hasattr(given, "restarts"):
        raise ValueError(f"{argument} is a whole Result; pass result.params.")


# Padding: entries that only fill out a parameter's shape, such as a threshold that an item lacks.
#
# Users see NaN there, so that nobody takes such an entry for an estimate. Iterations and
# derivatives need finite numbers, so they work with a placeholder that the model ignores.


class Padded(Real):
    """Any number where ``exists`` is true. The other entries are not parameters."""

    exists: np.ndarray

    def free(self, origin: Array, is_fixed: Array) -> Array:
        return ~is_fixed & self.exists

    def count(self, is_fixed: HostArray) -> Any:
        return (~is_fixed & self.exists).sum()


def padding_to_nan(params: Params, constraints: Constraints) -> Params:
    """Return ``params`` as users see them, with NaN as padding."""
    return _fill_padding(params, constraints, np.nan)


def padding_to_zero(params: Params, constraints: Constraints) -> Params:
    """Return ``params`` ready for arithmetic, with zero as padding."""
    return _fill_padding(params, constraints, 0.0)


def _fill_padding(params: Params, constraints: Constraints, filler: float) -> Params:
    values = named(params)
    for name, value in values.items():
        if isinstance(constraint := constraint_of(constraints, name), Padded):
            values[name] = numerics.namespace(value).where(constraint.exists, value, filler)
    return unnamed(values, params)
