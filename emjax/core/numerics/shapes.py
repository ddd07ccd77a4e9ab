"""A cached ``jax.eval_shape``. Tracing a function again can take longer than a small fit."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from emjax.core import numerics
from emjax.core.types import PyTree


def shapes_of(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Return ``jax.eval_shape(function, *arguments)``, tracing once for each set of shapes."""
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple(
        (leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else ((), numerics.float_dtype())
        for leaf in leaves
    )
    shapes = _shapes_of(function, structure, types, numerics.float_dtype())
    return jax.tree.map(lambda leaf: leaf, shapes)  # A copy, which the caller may change.


@functools.lru_cache(maxsize=1024)
def _shapes_of(
    function: Callable[..., PyTree],
    structure: Any,
    types: tuple[tuple[tuple[int, ...], np.dtype], ...],
    precision: np.dtype,
) -> PyTree:
    # The precision is an argument only so that it is part of the cache's key.
    leaves = [
        jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True))
        for shape, dtype in types
    ]
    return jax.eval_shape(function, *structure.unflatten(leaves))
