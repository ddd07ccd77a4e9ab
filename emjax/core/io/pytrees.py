"""Turns parameters that hold other libraries' pytree nodes into plain containers, and back.

A node, such as an equinox layer or a named tuple, is stored as JAX flattens it: its class by name,
its static data and its children. To restore it, JAX unflattens it as a class that the program has
defined already. A function in it is looked up in a short list, so a file cannot choose what to run.
"""

import inspect
import sys
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp

from emjax.core.io import codec
from emjax.core.types import PyTree

Functions: TypeAlias = dict[str, Callable[..., object]]

# The keys that mark a dict as a stored node or function. They are part of the file format.
_NODE, _FUNCTION = "pytree node", "pytree function"
_PLAIN = (dict, list, tuple, type(None))
# The functions outside `jax.nn` that networks use as activations.
_ELEMENTWISE = ("abs", "cos", "exp", "sin", "square", "tanh")


class UnavailableError(Exception):
    """A stored node needs a class or a function that is not at hand. The message names it."""


def store(tree: PyTree) -> PyTree:
    """Replace each node of ``tree`` that is no plain container by a dict that describes it."""
    return _store(tree, _activations())


def restore(stored: PyTree) -> PyTree:
    """Undo `store`, or raise an `UnavailableError`."""
    return _restore(stored, _activations())


def restore_as_dicts(stored: PyTree) -> PyTree:
    """Replace each stored node by a dict of its children. Every array keeps its name."""

    def as_dict(node: PyTree) -> PyTree:
        if not _is_stored(node):
            return node
        children = restore_as_dicts(node.get("children", []))
        pairs = zip(node.get("keys", []), children, strict=True)
        return {key: child for key, child in pairs if jax.tree.leaves(child)}

    return jax.tree.map(as_dict, stored, is_leaf=_is_stored)


def _store(tree: PyTree, functions: Functions) -> PyTree:
    def store_one(value: PyTree) -> PyTree:
        structure: PyTree
        children, structure = jax.tree.flatten_with_path(value, lambda child: child is not value)
        if (node_data := structure.node_data()) is None:
            name = next((name for name, known in functions.items() if known is value), None)
            return value if name is None else {_FUNCTION: name}
        cls, static = node_data
        within = functions | _default_functions(cls)
        return {
            _NODE: [cls.__module__, cls.__qualname__],
            "static": _store(static, within),
            "keys": [jax.tree_util.keystr(path, simple=True) for path, _ in children],
            "children": [_store(child, within) for _, child in children],
        }

    return jax.tree.map(store_one, tree, is_leaf=lambda node: type(node) not in _PLAIN)


def _restore(stored: PyTree, functions: Functions) -> PyTree:
    def restore_one(node: PyTree) -> PyTree:
        if not _is_stored(node):
            return node
        if _FUNCTION in node:
            if node[_FUNCTION] not in functions:
                raise UnavailableError(f"the function {node[_FUNCTION]}")
            return functions[node[_FUNCTION]]
        if lacking := codec.undecoded(node["static"]):
            raise UnavailableError(f"the {lacking[0]}, which a file cannot hold")
        cls = _find_class(*node[_NODE])
        static, children = _restore(
            (node["static"], node["children"]), functions | _default_functions(cls)
        )
        try:
            structure = jax.tree_util.PyTreeDef.from_node_data_and_children(
                jax.tree_util.default_registry,
                (cls, static),
                [jax.tree.structure(0)] * len(children),
            )
            return structure.unflatten(children)
        except (RuntimeError, TypeError, ValueError, LookupError) as error:
            raise UnavailableError(f"the class {cls.__qualname__} as it was then") from error

    return jax.tree.map(restore_one, stored, is_leaf=_is_stored)


def _is_stored(node: PyTree) -> bool:
    """Whether ``node`` is the description of a node or of a function."""
    return isinstance(node, dict) and (_NODE in node or _FUNCTION in node)


def _activations() -> Functions:
    """The functions that any node may hold, by name. All are pure functions of arrays."""
    of_nn = {name: value for name, value in vars(jax.nn).items() if not name.startswith("_")}
    of_numpy = {f"jax.numpy.{name}": getattr(jnp, name) for name in _ELEMENTWISE}
    return {f"jax.nn.{name}": value for name, value in of_nn.items() if callable(value)} | of_numpy


def _default_functions(cls: type) -> Functions:
    """The functions that a node holds unless it is told otherwise: its constructor's defaults."""
    arguments = inspect.signature(cls.__init__).parameters.values()  # type: ignore[misc]
    return {
        f"{cls.__qualname__}.{argument.name}": argument.default
        for argument in arguments
        if callable(argument.default) and argument.default is not argument.empty
    }


def _find_class(module: str, name: str) -> type:
    """Find a class among those that are already defined. Nothing is imported."""
    found = vars(sys.modules[module]).get(name) if sys.modules.get(module) else None
    if isinstance(found, type):
        return found
    # The class may be defined inside a function, or have moved within its package.
    package = module.partition(".")[0]
    matches = [
        cls
        for cls in codec.subclasses(object)
        if cls.__qualname__ == name and str(cls.__module__).partition(".")[0] == package
    ]
    if not matches:
        raise UnavailableError(f"the class {module}.{name}, which has not been imported")
    return matches[-1]
