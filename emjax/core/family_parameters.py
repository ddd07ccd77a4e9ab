"""How a model holds the parameters of a family, which may be any pytree.

A mixture, an HMM and a product each keep their parameters in one dict, into which they merge those
of their families. A family's dict can be merged as it is, whatever its values are. Any other
pytree, such as an equinox module, is taken apart into its arrays by name, and one more entry
records how to put it together again. Either way an array's name is its path in what `Family.init`
returned, joined by dots.
"""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import parameters
from emjax.core.model import Model, as_floats, parameter_shapes
from emjax.core.module import is_built_in
from emjax.core.types import Params, Prepared, PyTree

# The entry that holds the pytree with None in the place of each array. It has no leaves, so
# arithmetic on the parameters passes it through.
_STRUCTURE = "pytree_structure"


def to_dict(params: Params) -> dict[str, PyTree]:
    """Turn a family's parameters into a dict, which a model can merge with its own."""
    if isinstance(params, dict) and all(isinstance(name, str) for name in params):
        # A model that serves as a family may hold a structure already. Underscores tell them apart.
        return {f"_{name}" if _is_structure(name) else name: v for name, v in params.items()}
    return parameters.named(params) | {_STRUCTURE: jax.tree.map(lambda _: None, params)}


def from_dict(entries: dict[str, PyTree]) -> Params:
    """Undo `to_dict`."""
    if _STRUCTURE not in entries:
        return {name[1:] if _is_structure(name) else name: v for name, v in entries.items()}
    like = jax.tree.map(lambda _: 0, entries[_STRUCTURE], is_leaf=lambda node: node is None)
    # A place that has no entry held None from the start, as a layer's absent bias does.
    return parameters.unnamed({name: entries.get(name) for name in parameters.named(like)}, like)


def _is_structure(name: str) -> bool:
    return name.lstrip("_") == _STRUCTURE


def as_names(names: Iterable[str]) -> Iterable[str]:
    """Read a flag that lists names, where a user may have written one name without a tuple."""
    return [names] if isinstance(names, str) else names


def is_within(name: str, groups: Iterable[str]) -> bool:
    """Whether ``name`` is one of ``groups``, or lies inside one as "net.bias" does in "net"."""
    return any(f"{name}.".startswith(f"{group}.") for group in as_names(groups))


def read_components(
    model: Model, one_column: Prepared, params: Params, k: int, shared: Iterable[str]
) -> Params:
    """Validate a user's parameters of a family, where there is no data to tell their shapes.

    Args:
        model: the model that holds the family.
        one_column: data of one column, from which to learn whether the parameters include lists.
        params: the family's parameters, as the user gave them.
        k: the number of components.
        shared: the names of the parameters that have no axis of components.
    """
    # A list is one array, unless the family has lists of its own, such as a list of layers.
    try:
        shapes = parameter_shapes(model, one_column)
        has_lists = any(map(_is_list, jax.tree.leaves(shapes, is_leaf=_is_list)))
    except (TypeError, ValueError, IndexError, ZeroDivisionError):
        has_lists = not is_built_in(model)

    def is_one_array(node: PyTree) -> bool:
        if not (_is_list(node) and node):
            return False
        return not has_lists or all(np.isscalar(item) or is_one_array(item) for item in node)

    def stack(node: PyTree) -> PyTree:
        return jnp.asarray(node) if is_one_array(node) else node

    params = as_floats(jax.tree.map(stack, params, is_leaf=is_one_array))
    for name, value in parameters.named(params).items():
        if not is_within(name, shared) and value.shape[:1] != (k,):
            raise ValueError(
                f"params[{name!r}] has shape {value.shape}; expected {k} entries along its first "
                "axis, one for each component."
            )
    return params


def _is_list(node: PyTree) -> bool:
    return type(node) in (list, tuple)
