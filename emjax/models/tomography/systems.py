"""The linear maps from an image to its expected counts, in each form that users give them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics
from emjax.core.data.containers import to_device
from emjax.core.data.table import read_array
from emjax.core.module import Module
from emjax.core.types import Array

# A sparse matrix is stored with rows of equal length unless that takes this many times the room.
_MOST_PADDING = 6


class System(Module):
    """A linear map with no negative entry. Its adjoint comes from autodiff."""

    def __call__(self, image: Array) -> Array:
        """The expected counts of every detector."""
        raise NotImplementedError

    def project(self, image: Array, views: Array, n_views: int) -> Array:
        """The counts of ``views (n,)`` out of ``n_views`` equal groups of detectors, ``(n, b)``."""
        return self(image).reshape(n_views, -1)[views]


class Function(System):
    """A user's function, which has to compute all views to give any."""

    function: Callable[[Array], Array]

    def __call__(self, image: Array) -> Array:
        return self.function(image)


class Rowwise(System):
    """A system whose arrays have one entry a detector, so that some views can be taken alone."""

    def project(self, image: Array, views: Array, n_views: int) -> Array:
        if len(views) >= n_views:
            return super().project(image, views, n_views)

        def take(leaf: Array) -> Array:
            return leaf.reshape(n_views, -1, leaf.shape[1])[views].reshape(-1, leaf.shape[1])

        return jax.tree.map(take, self)(image).reshape(len(views), -1)


class Dense(Rowwise):
    """A ``matrix (detectors, pixels)``."""

    matrix: Array

    def __call__(self, image: Array) -> Array:
        return numerics.matmul(self.matrix, image.ravel())


class PaddedRows(Rowwise):
    """A sparse matrix as each detector's ``pixels`` and ``values``, padded with zeros."""

    pixels: Array
    values: Array

    def __call__(self, image: Array) -> Array:
        return (self.values * image.ravel()[self.pixels]).sum(axis=1)


class Entries(System):
    """A sparse matrix as a list of entries, for when its rows are very unequal or traced."""

    detectors: Array
    pixels: Array
    values: Array
    n_detectors: int

    def __call__(self, image: Array) -> Array:
        terms = self.values * image.ravel().at[self.pixels].get(mode="fill", fill_value=0)
        return jax.ops.segment_sum(terms, self.detectors, self.n_detectors)


def read_system(system: Any, shape: tuple[int, ...]) -> System:
    """Validate ``system`` for images of ``shape``."""
    if isinstance(system, System):
        return system
    if hasattr(system, "tocoo"):
        entries = system.tocoo()
        return _read_sparse(entries.row, entries.col, entries.data, entries.shape, shape)
    if hasattr(system, "nse"):
        entries = system.to_bcoo() if hasattr(system, "to_bcoo") else system
        if not hasattr(entries, "update_layout"):
            raise TypeError(f"system is a {type(system).__name__}; convert it to BCOO or BCSR.")
        _check_shape(entries.shape, shape)
        if entries.n_batch or entries.n_dense:
            entries = entries.update_layout(n_batch=0, n_dense=0)
        indices = entries.indices if numerics.is_traced(entries) else np.asarray(entries.indices)
        return _read_sparse(indices[:, 0], indices[:, 1], entries.data, entries.shape, shape)
    if callable(system):
        return _read_function(system, shape)
    matrix = read_array(system, "system")
    _check_shape(matrix.shape, shape)
    _check_entries(matrix, lambda i: divmod(i, matrix.shape[1]))
    return Dense(to_device(matrix))


def _read_sparse(
    detectors: Any, pixels: Any, values: Any, size: tuple[int, ...], shape: tuple[int, ...]
) -> System:
    _check_shape(size, shape)
    if numerics.is_traced((detectors, values)):
        return Entries(*to_device((detectors, pixels, read_array(values, "system"))), size[0])
    # JAX pads its sparse arrays with indices that are out of range.
    order = np.flatnonzero((detectors < size[0]) & (pixels < size[1]))
    order = order[np.argsort(detectors[order], kind="stable")]
    detectors, pixels = detectors[order].astype(np.int32), pixels[order].astype(np.int32)
    values = read_array(values, "system")[order]
    _check_entries(values, lambda i: (int(detectors[i]), int(pixels[i])))
    lengths = np.bincount(detectors, minlength=size[0])
    if lengths.max() * size[0] >= _MOST_PADDING * len(values):
        return Entries(*to_device((detectors, pixels, values)), int(size[0]))
    used = np.arange(lengths.max()) < lengths[:, None]
    padded = np.zeros(used.shape, np.int32), np.zeros(used.shape, numerics.float_dtype())
    padded[0][used], padded[1][used] = pixels, values
    return PaddedRows(*to_device(padded))


def _read_function(function: Callable[[Array], Array], shape: tuple[int, ...]) -> System:
    """Two images show most functions that are not linear, or that have negative entries."""
    ramp = np.linspace(1, 2, math.prod(shape), dtype=numerics.float_dtype()).reshape(shape)
    images = function(jnp.asarray(ramp)), function(jnp.asarray(3 * ramp))
    if not numerics.is_traced(images):
        once, thrice = map(np.asarray, images)
        slack = 1e-4 * np.abs(once).max()
        if not (np.abs(thrice - 3 * once) <= slack).all() or np.iscomplexobj(once):
            raise ValueError(
                "system must be a real linear function of the image, and this one is not. Pass a "
                "constant term as background=."
            )
        if once.min() < -slack:
            raise ValueError("system must map a positive image to counts of zero or more.")
    return Function(function)


def _check_shape(size: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if len(size) != 2 or size[1] != math.prod(shape):
        raise ValueError(
            f"system has shape {tuple(size)}; expected (detectors, {math.prod(shape)}), with one "
            f"column for each pixel of an image of shape {shape}, or a linear function."
        )


def _check_entries(values: Any, locate: Callable[[int], tuple[int, int]]) -> None:
    if numerics.is_traced(values):
        return
    if values.dtype == object:
        raise ValueError("system must hold real numbers.")
    for i in np.flatnonzero(~(values >= 0) | np.isinf(values))[:1]:
        row, column = locate(int(i))
        raise ValueError(
            f"system has {values.flat[i]} in row {row}, column {column}; expected a finite rate "
            "of zero or more."
        )
