"""The parallel-beam projector: line integrals through a two-dimensional image."""

import math
import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from emjax.core import numerics
from emjax.core.data.containers import to_device
from emjax.core.data.table import read_array
from emjax.core.errors import whole_number
from emjax.core.runtime import device
from emjax.core.runtime.settings import entry_point
from emjax.core.types import Array, HostArray
from emjax.models.tomography.systems import System

# The pixels, over all views, that an accelerator projects at once. It bounds the memory.
_PIXELS_AT_ONCE = 2**25


class ParallelBeam(System):
    """A parallel-beam projector for `Tomography`. Call it on an image to get the sinogram.

    In the view at angle θ, the pixel at x to the right of the axis of rotation and y above it
    projects to the position x cos θ + y sin θ on the detector. Its shadow there has the width
    max(|cos θ|, |sin θ|), and its value is divided between the two bins that the shadow overlaps
    (distance-driven projection). So each view sums to the image's total, and the projection of a
    flat image has no ripple. No matrix is stored.

    Bins are one pixel wide. The axis of rotation goes through pixel ``(rows // 2, columns // 2)``
    and bin ``n_bins // 2``, and the view at 0° sums each column, as in scikit-image's ``radon``.

    Args:
        angles: each view's angle in degrees, or how many views to spread evenly over 180°.
        n_bins: how many bins a view has. By default, enough to see every pixel from every angle.

    Example:
        The view at 0° sums the columns, and the view at 90° sums the rows from the bottom up.

        >>> import emjax as em
        >>> projector = em.ParallelBeam([0, 90], n_bins=3)
        >>> projector([[1, 2, 3], [4, 5, 6], [7, 8, 9]]).round().tolist()
        [[12.0, 15.0, 18.0], [24.0, 15.0, 6.0]]

    References:
        De Man and Basu (2004). Distance-driven projection and backprojection in three dimensions.
        Physics in Medicine and Biology 49.
    """

    def __init__(self, angles: int | ArrayLike, n_bins: int | None = None) -> None:
        if isinstance(angles, numbers.Integral):
            angles = np.linspace(0, 180, whole_number("angles", angles), endpoint=False)
        degrees = read_array(angles, "angles")
        valid = degrees.dtype != object and degrees.ndim == 1 and len(degrees)
        if not valid or not (numerics.is_traced(degrees) or np.isfinite(degrees).all()):
            raise ValueError(f"angles must be a list of degrees, or their number, not {angles!r}.")
        self.angles = degrees
        self.n_bins = None if n_bins is None else whole_number("n_bins", n_bins)

    @entry_point
    def __call__(self, image: ArrayLike) -> Array:
        """Project an image at every angle.

        Args:
            image: ``(rows, columns)``.

        Returns:
            The sinogram, ``(views, bins)``.
        """
        n_views = len(self.angles)
        return self.project(to_device(read_array(image, "image")), np.arange(n_views), n_views)

    def project(self, image: Array, views: HostArray, n_views: int) -> Array:
        if image.ndim != 2:
            raise ValueError(f"ParallelBeam needs an image of two axes, not shape {image.shape}.")
        radius = math.hypot(*(size // 2 for size in image.shape))
        n_bins = self.n_bins or 2 * math.ceil(radius) + 1
        return _project(image, jnp.asarray(self.angles)[views], n_bins)


@jax.jit(static_argnames="n_bins")
def _project(image: Array, angles: Array, n_bins: int) -> Array:
    """Compute the sinogram ``(len(angles), n_bins)``. A CPU takes one view at a time."""
    down, across = (jnp.arange(size, dtype=image.dtype) - size // 2 for size in image.shape)

    # The checkpoint makes the back-projection recompute each view's geometry. Storing the geometry
    # of all views would take as much memory as the sparse matrix.
    @jax.checkpoint
    def project_view(direction: tuple[Array, Array]) -> Array:
        cos, sin = direction
        shadow_width = jnp.maximum(abs(cos), abs(sin))
        # Positions are offset so that bin j covers [j + 1, j + 2). That leaves a spare bin at each
        # end, 0 and n_bins + 1, for the shadows that miss the detector partly or wholly.
        offset = n_bins // 2 + 1.5 - shadow_width / 2
        left_edge = (across * cos - down[:, None] * sin + offset).ravel()
        left_bin = jnp.floor(left_edge)
        left_share = jnp.minimum((left_bin + 1 - left_edge) / shadow_width, 1)
        parts = jnp.stack([left_share, 1 - left_share], axis=1) * image.reshape(-1, 1)

        # Add both parts of a pixel at the index of its left bin, which takes one scatter instead of
        # two. Column 1 of the sums then belongs to the next bin on the right.
        discarded = n_bins + 1
        index = jnp.where(left_bin < 0, discarded, jnp.minimum(left_bin, discarded))
        sums = jnp.zeros((n_bins + 2, 2), image.dtype)
        sums = sums.at[index.astype(jnp.int32)].add(parts, mode="promise_in_bounds")
        return sums[1:-1, 0] + sums[:-2, 1]

    radians = jnp.deg2rad(angles.astype(image.dtype))
    at_once = None if device.is_cpu() else min(max(_PIXELS_AT_ONCE // image.size, 1), len(angles))
    return lax.map(project_view, (jnp.cos(radians), jnp.sin(radians)), batch_size=at_once)
