"""Pytrees of host arrays that share a leading axis."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from emjax.core.runtime import device
from emjax.core.types import PyTree


def size_of(tree: PyTree) -> int:
    """The bytes in a pytree of arrays or shapes."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def length(tree: PyTree) -> int:
    """The size of the leading axis."""
    return len(jax.tree.leaves(tree)[0])


def zeros(shapes: PyTree, count: int) -> PyTree:
    """``count`` entries of zeros, each like ``shapes``."""
    return jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape), leaf.dtype), shapes)


def zeros_like(batch: PyTree, count: int) -> PyTree:
    """``count`` entries of zeros, each like an entry of a ``batch`` of arrays or shapes."""
    return jax.tree.map(lambda leaf: np.zeros((count, *leaf.shape[1:]), leaf.dtype), batch)


def entry_shapes(tree: PyTree) -> PyTree:
    """The shapes of one entry."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), tree)


def to_host(tree: PyTree) -> PyTree:
    """The arrays as NumPy's, once they are ready. On a CPU this copies nothing."""
    leaves, structure = jax.tree.flatten(tree)
    if not device.is_cpu():
        jax.copy_to_host_async(leaves)  # Start all the transfers before waiting for any.
    return jax.tree.unflatten(structure, map(np.asarray, leaves))


def gather(tree: PyTree, index: Any) -> PyTree:
    """The entries ``index``."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [leaf[index] for leaf in leaves])


def scatter(tree: PyTree, index: np.ndarray, values: PyTree) -> None:
    """Write the leading entries of ``values`` to the places ``index``."""
    for leaf, value in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[index] = np.asarray(value)[: len(index)]


def join(trees: Sequence[PyTree]) -> PyTree:
    """The entries of several pytrees, one after another."""
    if len(trees) == 1:
        return trees[0]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def cut(index: np.ndarray, size: int) -> list[np.ndarray]:
    """``index`` in pieces of at most ``size``."""
    return [index[start : start + size] for start in range(0, len(index), size)]


def repeated(index: np.ndarray, size: int) -> np.ndarray:
    """``index``, repeated as often as it takes to have ``size`` entries."""
    return index[np.arange(size) % len(index)]
