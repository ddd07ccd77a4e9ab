"""The Gaussian's share of an E-step, as a textbook writes it.

First comes the log density of each row x under each component,

    log N(x | μ, Σ) = -½ [(x - μ)ᵀ Σ⁻¹ (x - μ) + d log 2π + log det Σ].

The mixture or HMM turns those into responsibilities r. Each component then gets its moments,

    N = Σᵢ rᵢ,    x̄ = Σᵢ rᵢ xᵢ / N,    S = Σᵢ rᵢ (xᵢ - x̄)(xᵢ - x̄)ᵀ,

which are all that Q and the M-step in ``family.py`` need.

Rows run along the last axis here, so ``x`` is ``(d, n)``. A ``layout`` supplies ordinary matrix
operations. They are methods only because a diagonal matrix is stored as a vector.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.family import Kernel
from emjax.core.numerics import LOG_2PI
from emjax.core.numerics.moments import Moments
from emjax.core.runtime import device
from emjax.core.types import Array
from emjax.families.gaussian import missing
from emjax.families.gaussian.covariance import FEW_COLUMNS, Layout

T = TypeVar("T")
#: The weighted sums of 1, of the offsets x - μ, and of the offsets' outer products.
Sums = tuple[Array, Array, Array]


def centred(layout: Layout, mean: Array, cov: Array) -> Kernel:
    """Build the E-step for means ``(k, d)`` with one covariance each.

    This is the stable path. It subtracts each component's own mean from the rows before it
    squares anything, so no digits cancel however far apart the components are.
    """
    normals = Normals.of(layout, mean, cov)

    def log_densities(rows: Rows) -> Array:
        distances, log_det, d = normals.density_terms(rows)
        return -0.5 * (distances + (d * LOG_2PI + log_det))

    return Kernel(log_densities, normals.sums, normals.moments, width=2 * mean.shape[1])


def squared_distances(layout: Layout, whitener: Array, mean: Array, x: Array) -> Array:
    """Return (x - μ)ᵀ Σ⁻¹ (x - μ) as ``(k, n)``. It equals ‖W (x - μ)‖², since Σ⁻¹ = Wᵀ W."""
    if len(x) <= FEW_COLUMNS:
        # The same sum as below, written out term by term, which compiles to faster code.
        return layout.unrolled_distances(whitener, mean, x)
    offsets = x - mean[:, :, None]
    return (layout.matmul(whitener, offsets) ** 2).sum(axis=1)


def weighted_sums(layout: Layout, offsets: Array, r: Array) -> tuple[Array, Array]:
    """Return Σᵢ rᵢ yᵢ and Σᵢ rᵢ yᵢ yᵢᵀ, for ``offsets`` y ``(k, d, n)`` and ``r (k, n)``."""
    weighted = r[:, None, :] * offsets
    first = weighted.sum(axis=2)
    if not layout.dense:
        return first, (weighted * offsets).sum(axis=2)  # Only the diagonal.
    if offsets.shape[1] <= FEW_COLUMNS and not device.is_cpu():
        # The same sum as below, in a form for which an accelerator need not store the offsets.
        return first, (weighted[:, :, None] * offsets[:, None]).sum(axis=3)
    return first, numerics.einsum("...in,...jn->...ij", weighted, offsets)


class Normals(NamedTuple):
    """``k`` normal distributions, whose covariances are factorised once for all the rows.

    Attributes:
        layout: how the matrices are stored.
        mean: μ, ``(k, d)``.
        cov: Σ, one for each component.
        whitener: W = L⁻¹, where Σ = L Lᵀ is the Cholesky factorisation.
        log_det: log det Σ, ``(k,)``.
    """

    layout: Layout
    mean: Array
    cov: Array
    whitener: Array
    log_det: Array

    @classmethod
    def of(cls, layout: Layout, mean: Array, cov: Array) -> "Normals":
        """Factorise ``cov``, which holds one covariance for each mean."""
        whitener, log_det = layout.whiten(cov)
        return cls(layout, mean, cov, whitener, log_det)

    def density_terms(self, rows: Rows) -> tuple[Array, Array, Array | int]:
        """Return the squared distances ``(k, n)``, log det Σ ``(k, n)`` and the dimension d.

        For a row with missing cells, all three are those of its observed cells alone.
        """
        n, d = rows.values.shape

        def complete() -> tuple[Array, Array]:
            distances = squared_distances(self.layout, self.whitener, self.mean, rows.values.T)
            return distances, jnp.broadcast_to(self.log_det[:, None], (len(self.mean), n))

        distances, log_det = if_complete(rows, complete, lambda: self._marginal_terms(rows))
        n_observed = d if rows.missing is False else (~jnp.isnan(rows.values)).sum(axis=1)
        return distances, log_det, n_observed

    def sums(self, rows: Rows, responsibilities: Array, precisions: Array | None = None) -> Sums:
        """Return Σᵢ rᵢ, Σᵢ rᵢ (xᵢ - μ) and Σᵢ rᵢ (xᵢ - μ)(xᵢ - μ)ᵀ, which add over chunks of rows.

        Only the Student t passes ``precisions (k, n)``. A row with precision u has covariance
        Σ / u, so it counts u times in the sums.
        """
        r = responsibilities if precisions is None else responsibilities * precisions

        def complete() -> tuple[Array, Array]:
            return weighted_sums(self.layout, rows.values.T - self._origin[:, :, None], r)

        first, second = if_complete(
            rows, complete, lambda: self._expected_sums(rows, responsibilities, r)
        )
        return r.sum(axis=1), first, second

    def moments(self, sums: Sums) -> Moments:
        """Turn the `sums` about the current mean μ into N, x̄ and the scatter S about x̄."""
        count, first, second = sums
        shift = numerics.divide(first, count[:, None])  # x̄ - μ
        scatter = second - self.layout.outer(first, shift)
        return Moments(count, self._origin + shift, scatter)

    @property
    def _origin(self) -> Array:
        """The point that the sums are taken about. The moments do not depend on this choice."""
        return lax.stop_gradient(self.mean)

    # The rest of this file serves rows with missing cells.

    def impute(self, rows: Rows, posterior: Array) -> Array:
        """Return the rows ``(n, d)``, with each missing cell at its posterior mean."""
        completed = self.mean[:, :, None] + self._condition(rows).offsets
        expected = (posterior[:, None] * completed).sum(axis=0).T
        return jnp.where(jnp.isnan(rows.values), expected, rows.values)

    def _marginal_terms(self, rows: Rows) -> tuple[Array, Array]:
        """Return the squared distances and the log determinants of the observed cells.

        With its missing cells at their conditional mean, a whole row has the same distance as
        its observed cells have under their marginal distribution. And det Σ is the product of
        the marginal and the conditional determinants.
        """
        conditional = self._condition(rows)
        distances = (self.layout.matmul(self.whitener, conditional.offsets) ** 2).sum(axis=1)
        return distances, self.log_det[:, None] - conditional.log_det

    def _expected_sums(self, rows: Rows, responsibilities: Array, r: Array) -> tuple[Array, Array]:
        """Return the expectation of `weighted_sums` given the observed cells.

        That is the sums of the completed rows, plus the missing cells' conditional covariance.
        """
        conditional = self._condition(rows, responsibilities)
        # The second term is zero, but it makes the derivative that of offsets from the origin.
        offsets = conditional.offsets + (self.mean - self._origin)[:, :, None]
        first, second = weighted_sums(self.layout, offsets, r)
        assert conditional.cov is not None
        return first, second + conditional.cov

    def _condition(self, rows: Rows, weights: Array | None = None) -> missing.Conditional:
        if not self.layout.dense:
            return missing.condition_diagonal(self.mean, self.cov, rows.values, weights)
        precision = self.layout.precision(self.whitener)
        return missing.condition_full(self.mean, precision, rows.values, weights)


def if_complete(rows: Rows, complete: Callable[[], T], incomplete: Callable[[], T]) -> T:
    """Call ``complete`` if no cell is missing, and ``incomplete`` otherwise.

    Both are compiled only if the data is traced, so that the answer is not known in advance.
    """
    if rows.missing is None:
        return lax.cond(numerics.anywhere(jnp.isnan(rows.values)), incomplete, complete)
    return incomplete() if rows.missing else complete()
