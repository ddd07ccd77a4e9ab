"""Runs a function that is written for one device on arguments that may lie anywhere.

As in JAX, the computation follows the data. A caller's mesh only says which devices to use. Its
axes mean nothing to a model, and explicit ones would make JAX refuse many ordinary operations.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.core import Tracer
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from emjax.core.runtime import device
from emjax.core.types import Array, PyTree

T = TypeVar("T")


def follow_data(
    function: Callable[..., T], arguments: tuple[Any, ...], keywords: dict[str, Any], data: object
) -> T:
    """Call ``function`` on the devices that the caller chose, and leave its result there.

    The first of these decides: a keyword ``mesh``, the devices that ``data`` is committed to, those
    that another argument is committed to, ``jax.set_mesh``, and ``jax.default_device``.

    Args:
        function: what to call.
        arguments: its positional arguments.
        keywords: its keyword arguments.
        data: the one among those that holds the observations, or None.
    """
    inputs, mesh = (arguments, keywords), keywords.get("mesh")
    arrays = _arrays_in(inputs)
    committed = list(filter(_is_committed, arrays))
    abstract_mesh = _abstract_mesh(arrays)
    if not committed and mesh is None and abstract_mesh.empty:
        return function(*arguments, **keywords)

    committed = list(filter(_is_committed, _arrays_in(data))) or committed
    outer_mesh = _outer_mesh()
    if isinstance(mesh, Mesh):
        devices, commits = mesh.local_devices, False
    elif committed:
        devices = sorted(committed[0].sharding.addressable_devices, key=lambda each: each.id)
        commits = device.lies_only_on(committed[0], devices[0])
    else:
        devices, commits = [] if outer_mesh is None else outer_mesh.local_devices, False

    with contextlib.ExitStack() as stack:
        stack.enter_context(device.running_on(devices or device.available()))
        if outer_mesh is not None:
            stack.enter_context(jax.set_mesh(None))
        inputs = _map_arrays(_usable_here, inputs)
        if outer_mesh is None and abstract_mesh.explicit_axes:
            return _with_automatic_axes(function, inputs, abstract_mesh)
        result = function(*inputs[0], **inputs[1])
        return _map_arrays(_committed_here, result) if commits else result


def _outer_mesh() -> Mesh | None:
    """The mesh of ``jax.set_mesh``. None without one, or if a transformation forbids leaving it."""
    try:
        mesh = jax.sharding.get_mesh()
    except ValueError:  # Raised under jit, vmap and grad.
        return None
    return None if mesh.empty else mesh


def _abstract_mesh(arrays: Sequence[Array]) -> AbstractMesh:
    """The mesh that is set, or else one with explicit axes that a traced array is sharded on."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.empty:
        return mesh
    meshes = (jax.typeof(array).sharding.mesh for array in arrays if isinstance(array, Tracer))
    return next((own for own in meshes if own.explicit_axes), mesh)


def _with_automatic_axes(function: Callable[..., T], inputs: PyTree, mesh: AbstractMesh) -> T:
    """Call ``function`` with sharding left to the compiler. Its result is replicated."""
    results: list[T] = []

    # JAX converts only arrays, so they are taken out of the arguments and the result, and put back.
    def on_arrays(arrays: list[Array]) -> list[Array]:
        arguments, keywords = _with_arrays(inputs, arrays, _has_mesh)
        results.append(function(*arguments, **keywords))
        return _arrays_in(results[0])

    convert = jax.sharding.auto_axes(
        on_arrays, axes=mesh.explicit_axes, out_sharding=NamedSharding(mesh, PartitionSpec())
    )
    outputs = convert(list(filter(_has_mesh, _arrays_in(inputs))))
    return _with_arrays(results[0], outputs, lambda _: True)


def _has_mesh(array: Array) -> bool:
    return not jax.typeof(array).sharding.mesh.empty


def _is_committed(array: Array) -> bool:
    return not isinstance(array, Tracer) and array.committed


def _usable_here(array: Array) -> Any:
    """The array as the current device can take it: through the host, if it is bound elsewhere."""
    if not _is_committed(array) or device.lies_only_on(array, device.current()):
        return array
    if not jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jax.device_get(array)
    bits = jax.random.key_data(array)
    if isinstance(bits, Tracer):
        return array
    return jax.random.wrap_key_data(jax.device_get(bits), impl=jax.random.key_impl(array))


def _committed_here(array: Array) -> Array:
    """Commit a result to the current device, so that what is computed from it stays there too."""
    return array if isinstance(array, Tracer) else jax.device_put(array, device.current())


def _arrays_in(tree: PyTree) -> list[Array]:
    """The JAX arrays of any argument or result, in the order in which `_map_arrays` visits them."""
    found = []
    for leaf in jax.tree.leaves(tree, is_leaf=_is_dict_or_list):
        if isinstance(leaf, jax.Array):
            found.append(leaf)
        elif type(leaf) is dict:
            found += _arrays_in(tuple(leaf.values()))
        # Data may be a list of a million rows, so only its first item is asked what kind they are.
        elif type(leaf) is list and leaf and _arrays_in(leaf[0]):
            found += _arrays_in(tuple(leaf))
    return found


def _with_arrays(tree: T, arrays: Sequence[Array], replaced: Callable[[Array], bool]) -> T:
    """``tree`` with ``arrays``, in order, for those of its own that are to be ``replaced``."""
    remaining = iter(arrays)
    return _map_arrays(lambda array: next(remaining) if replaced(array) else array, tree)


def _map_arrays(function: Callable[[Array], Any], tree: Any) -> Any:
    """Apply ``function`` to the JAX arrays in ``tree``. Dicts keep their order."""
    if isinstance(tree, jax.Array):
        return function(tree)
    if not _arrays_in(tree):
        return tree
    if type(tree) is dict:
        return {name: _map_arrays(function, value) for name, value in tree.items()}
    if type(tree) is list:
        return [_map_arrays(function, item) for item in tree]
    return jax.tree.map(lambda leaf: _map_arrays(function, leaf), tree, is_leaf=_is_dict_or_list)


def _is_dict_or_list(node: object) -> bool:
    return type(node) is dict or type(node) is list
