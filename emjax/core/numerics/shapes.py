"""A cached ``jax.eval_shape``. Tracing a function again can take longer than a small fit."""

from collections.abc import Callable

import jax

from emjax.core import numerics
from emjax.core.runtime import disk_cache
from emjax.core.runtime.memory_cache import MemoryCache
from emjax.core.types import PyTree

_shapes: MemoryCache[PyTree] = MemoryCache(1024)


def shapes_of(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Return ``jax.eval_shape(function, *arguments)``, tracing once for each set of shapes."""
    structure: PyTree
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple(
        (leaf.shape, leaf.dtype) if hasattr(leaf, "dtype") else ((), numerics.float_dtype())
        for leaf in leaves
    )

    def compute() -> PyTree:
        canonical = jax.dtypes.canonicalize_dtype
        abstract = structure.unflatten(
            jax.ShapeDtypeStruct(shape, canonical(dtype, allow_extended_dtype=True))
            for shape, dtype in types
        )
        key = disk_cache.key_of("shapes", function, abstract)
        if (shapes := disk_cache.load(key, lambda stored: stored)) is None:
            shapes = jax.eval_shape(function, *abstract)
            disk_cache.store(key, lambda: (shapes,))
        return shapes

    shapes = _shapes.get((function, structure, types), compute)
    return jax.tree.map(lambda leaf: leaf, shapes)  # A copy, which the caller may change.
