"""The system of `Tomography`: the linear map from an image to its expected counts.

`read_system` converts a user's matrix, sparse matrix or function to one of the classes here.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics
from emjax.core.data.containers import to_device
from emjax.core.data.table import read_array
from emjax.core.module import Module
from emjax.core.runtime.settings import entry_point
from emjax.core.types import Array, HostArray

#: A system as a user gives it: a `System`, a function, or a dense or sparse matrix. The sparse
#: matrices of SciPy and JAX have no common type, and are recognised by their attributes.
SystemLike: TypeAlias = Any

# `PaddedRows` is faster than `Entries` and can project a subset of the views, so a sparse matrix is
# stored that way unless the padding would multiply its size by this much.
_MAX_PADDING_FACTOR = 6
# A function counts as linear and non-negative up to this fraction of its largest output, which
# allows for the rounding of an FFT in float32.
_FUNCTION_TOLERANCE = 1e-4


class System(Module):
    """A linear map with no negative entry. Automatic differentiation provides its transpose."""

    def __call__(self, image: Array) -> Array:
        """Compute the expected counts of every detector."""
        raise NotImplementedError

    def project(self, image: Array, views: Array, n_views: int) -> Array:
        """Compute the expected counts of the ``views (n,)`` only, as ``(n, b)``.

        The detectors are divided, in order, into ``n_views`` views of ``b`` detectors each.
        """
        return self(image).reshape(n_views, -1)[views]


class Function(System):
    """A user's function. It computes all the views even when only some are needed."""

    function: Callable[[Array], Array]

    def __call__(self, image: Array) -> Array:
        return self.function(image)


class Rowwise(System):
    """A system whose arrays have one row for each detector, so a subset of views costs less."""

    def project(self, image: Array, views: Array, n_views: int) -> Array:
        if len(views) >= n_views:
            return super().project(image, views, n_views)

        def rows_of_views(leaf: Array) -> Array:
            return leaf.reshape(n_views, -1, leaf.shape[1])[views].reshape(-1, leaf.shape[1])

        return jax.tree.map(rows_of_views, self)(image).reshape(len(views), -1)


class Dense(Rowwise):
    """A dense ``matrix (detectors, pixels)``."""

    matrix: Array

    def __call__(self, image: Array) -> Array:
        return numerics.matmul(self.matrix, image.ravel())


class PaddedRows(Rowwise):
    """A sparse matrix in ELLPACK format: rows are padded with zeros to one length.

    Attributes:
        pixels: the column of each entry, ``(detectors, longest row)``.
        values: the entries, in the same shape.
    """

    pixels: Array
    values: Array

    def __call__(self, image: Array) -> Array:
        return (self.values * image.ravel()[self.pixels]).sum(axis=1)


class Entries(System):
    """A sparse matrix in coordinate format, with ``values[i]`` at ``(detectors[i], pixels[i])``.

    It is used when the rows are very unequal in length, or when the matrix is traced, so that the
    lengths of its rows are unknown.
    """

    detectors: Array
    pixels: Array
    values: Array
    n_detectors: int

    def __call__(self, image: Array) -> Array:
        terms = self.values * image.ravel().at[self.pixels].get(mode="fill", fill_value=0)
        return jax.ops.segment_sum(terms, self.detectors, self.n_detectors)


@entry_point
def read_system(system: SystemLike, shape: tuple[int, ...]) -> System:
    """Validate a user's ``system`` for images of the given ``shape``, and convert it."""
    if isinstance(system, System):
        return system
    if hasattr(system, "tocoo"):  # A SciPy sparse matrix.
        entries = system.tocoo()
        return _read_sparse(entries.row, entries.col, entries.data, entries.shape, shape)
    if hasattr(system, "nse"):  # A JAX sparse matrix.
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
    detectors: HostArray,
    pixels: HostArray,
    entries: HostArray,
    matrix_shape: tuple[int, ...],
    image_shape: tuple[int, ...],
) -> System:
    """Validate a sparse matrix that is given in coordinate format, and choose how to store it."""
    _check_shape(matrix_shape, image_shape)
    n_detectors, n_pixels = map(int, matrix_shape)
    values = read_array(entries, "system")
    if numerics.is_traced((detectors, entries)):
        return Entries(*to_device((detectors, pixels, values)), n_detectors)

    # Drop the out-of-range indices with which JAX pads its sparse arrays, and sort by detector.
    order = np.flatnonzero((detectors < n_detectors) & (pixels < n_pixels))
    order = order[np.argsort(detectors[order], kind="stable")]
    detectors, pixels = detectors[order].astype(np.int32), pixels[order].astype(np.int32)
    values = values[order]
    _check_entries(values, lambda i: (int(detectors[i]), int(pixels[i])))

    row_lengths = np.bincount(detectors, minlength=n_detectors)
    if row_lengths.max() * n_detectors >= _MAX_PADDING_FACTOR * len(values):
        return Entries(*to_device((detectors, pixels, values)), n_detectors)
    is_entry = np.arange(row_lengths.max()) < row_lengths[:, None]
    padded_pixels = np.zeros(is_entry.shape, np.int32)
    padded_values = np.zeros(is_entry.shape, numerics.float_dtype())
    padded_pixels[is_entry] = pixels
    padded_values[is_entry] = values
    return PaddedRows(*to_device((padded_pixels, padded_values)))


def _read_function(function: Callable[[Array], Array], shape: tuple[int, ...]) -> System:
    """Try a user's function on a positive image and on three times that image.

    This is no proof, but it catches most functions that are not linear or have negative entries.
    """
    ramp = np.linspace(1, 2, math.prod(shape), dtype=numerics.float_dtype()).reshape(shape)
    outputs = function(jnp.asarray(ramp)), function(jnp.asarray(3 * ramp))
    if not numerics.is_traced(outputs):
        once, thrice = map(np.asarray, outputs)
        slack = _FUNCTION_TOLERANCE * np.abs(once).max()
        if not (np.abs(thrice - 3 * once) <= slack).all() or np.iscomplexobj(once):
            raise ValueError(
                "system must be a real linear function of the image, and this one is not. Pass a "
                "constant term as background=."
            )
        if once.min() < -slack:
            raise ValueError("system must map a positive image to counts of zero or more.")
    return Function(function)


def _check_shape(matrix_shape: tuple[int, ...], image_shape: tuple[int, ...]) -> None:
    """Refuse a matrix unless it has one column for each pixel."""
    n_pixels = math.prod(image_shape)
    if len(matrix_shape) != 2 or matrix_shape[1] != n_pixels:
        raise ValueError(
            f"system has shape {tuple(matrix_shape)}; expected (detectors, {n_pixels}), with one "
            f"column for each pixel of an image of shape {image_shape}, or a linear function."
        )


def _check_entries(values: np.ndarray, locate: Callable[[int], tuple[int, int]]) -> None:
    """Refuse negative and non-finite entries. ``locate`` maps a flat index to (row, column)."""
    if numerics.is_traced(values):
        return
    if values.dtype == object:
        raise ValueError("system must hold real numbers.")
    invalid = np.flatnonzero(~(values >= 0) | np.isinf(values))
    if len(invalid):
        first = int(invalid[0])
        row, column = locate(first)
        raise ValueError(
            f"system has {values.flat[first]} in row {row}, column {column}; expected a finite "
            "rate of zero or more."
        )
