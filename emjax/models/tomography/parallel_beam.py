"""Line integrals through a flat image."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core import numerics
from emjax.core.data.containers import to_device
from emjax.core.data.table import read_array
from emjax.core.errors import whole_number
from emjax.core.types import Array
from emjax.models.tomography.systems import System


class ParallelBeam(System):
    """A parallel-beam projector: call it on an image for its sinogram, ``(views, bins)``.

    No matrix is stored. Each pixel casts a shadow as wide as its spacing looks from that view, and
    is shared between the two bins that the shadow covers (distance-driven projection). So every
    view holds the image's total, and a flat image casts no ripple.

    Bins are one pixel wide. The axis of rotation goes through pixel ``(rows // 2, columns // 2)``
    and bin ``n_bins // 2``, and the view at 0° sums each column, as in scikit-image's ``radon``.

    Args:
        angles: each view's angle in degrees, or how many views to spread evenly over 180°.
        n_bins: how many bins a view has. By default, enough to see every pixel from every angle.
    """

    def __init__(self, angles: Any, n_bins: int | None = None) -> None:
        if isinstance(angles, numbers.Integral):
            angles = np.linspace(0, 180, whole_number("angles", angles), endpoint=False)
        degrees = read_array(angles, "angles")
        valid = degrees.dtype != object and degrees.ndim == 1 and len(degrees)
        if not valid or not (numerics.is_traced(degrees) or np.isfinite(degrees).all()):
            raise ValueError(f"angles must be a list of degrees, or their number, not {angles!r}.")
        self.angles = degrees
        self.n_bins = None if n_bins is None else whole_number("n_bins", n_bins)

    def __call__(self, image: Any) -> Array:
        image = to_device(read_array(image, "image"))
        return self.project(image, np.arange(len(self.angles)), len(self.angles))

    def project(self, image: Array, views: Any, n_views: int) -> Array:
        if image.ndim != 2:
            raise ValueError(f"ParallelBeam needs an image of two axes, not shape {image.shape}.")
        radius = math.hypot(*(size // 2 for size in image.shape))
        n_bins = self.n_bins or 2 * math.ceil(radius) + 1
        return _project(image, jnp.asarray(self.angles)[views], n_bins)


@jax.jit(static_argnames="n_bins")
def _project(image: Array, angles: Array, n_bins: int) -> Array:
    down, across = (jnp.arange(size, dtype=image.dtype) - size // 2 for size in image.shape)

    # Recomputing a view's geometry for the adjoint spares storing it, which would be the matrix.
    @jax.checkpoint
    def view(direction: tuple[Array, Array]) -> Array:
        cos, sin = direction
        width = jnp.maximum(abs(cos), abs(sin))
        # Bin j spans [j + 1, j + 2), which leaves a spare bin at each end for what misses.
        edge = (across * cos - down[:, None] * sin + (n_bins // 2 + 1.5 - width / 2)).ravel()
        first = jnp.floor(edge)
        share = jnp.minimum((first + 1 - edge) / width, 1)
        shares = jnp.stack([share, 1 - share], axis=1) * image.reshape(-1, 1)
        index = jnp.where(first < 0, n_bins + 1, jnp.minimum(first, n_bins + 1)).astype(jnp.int32)
        sums = (
            jnp.zeros((n_bins + 2, 2), image.dtype).at[index].add(shares, mode="promise_in_bounds")
        )
        return sums[1:-1, 0] + sums[:-2, 1]

    radians = jnp.deg2rad(angles.astype(image.dtype))
    return lax.map(view, (jnp.cos(radians), jnp.sin(radians)))
