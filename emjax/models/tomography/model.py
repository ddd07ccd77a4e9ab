"""Emission tomography: the Poisson model of the counts, and its EM steps (MLEM)."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from numpy.typing import ArrayLike

from emjax import constraints
from emjax.core import numerics, parameters
from emjax.core.data.containers import as_data, read_rows, to_device
from emjax.core.data.table import Table, read_array
from emjax.core.errors import DataError, whole_number
from emjax.core.model import Model, read_arguments, read_key
from emjax.core.module import Module
from emjax.core.runtime.compilation import jit
from emjax.core.runtime.settings import entry_point
from emjax.core.types import Array, DataLike, Fixed, HostArray, Key, KeyLike, Params, Scalar
from emjax.models.common.arguments import read_shaped, refuse_extras
from emjax.models.tomography.systems import System, SystemLike, read_system

# Above these counts, three terms of Stirling's series give log y! to the working precision.
_STIRLING_FROM_FLOAT32 = 5
_STIRLING_FROM_FLOAT64 = 50


class Scan(Module):
    """The prepared data of `Tomography`: the counts of ``n`` views with ``b`` detectors each.

    It may hold only some of the system's views, as when `OrderedSubsets` takes a subset.

    Attributes:
        counts: ``(n, b)``, with NaN for a dead detector.
        background: the expected counts that do not come from the image, ``(n, b)``.
        saturated: log Poisson(y | rate = y) for each count y, ``(n, b)``. This is the part of the
            log-likelihood that does not depend on the image.
        views: the indices of these views among all of the system's, ``(n,)``.
        weights: how many times each view counts, ``(n,)``.
        n_views: how many views the whole system has.
    """

    counts: Array
    background: Array
    saturated: Array
    views: Array
    weights: Array
    n_views: int

    @property
    def detector_weights(self) -> Array:
        """Each detector's weight, ``(n, b)``: that of its view, or zero if the detector is dead."""
        return jnp.where(jnp.isnan(self.counts), 0, self.weights[:, None])


class Emissions(NamedTuple):
    """The statistics of the E-step. Both have the shape of the image.

    Attributes:
        counts: N, the expected number of detected events that came from each pixel.
        sensitivity: Aᵀ1, the expected number of detected events per unit of the pixel's intensity.
    """

    counts: Array
    sensitivity: Array


class Tomography(Model):
    """Reconstruction of a non-negative image from counts y ~ Poisson(A image + background).

    A is the system: a projector in emission tomography, where EM is called MLEM, or a blur, where
    EM is Richardson–Lucy deconvolution. The E-step divides each count among the pixels that may
    have caused it, and the M-step maximises Q:

        E-step:  N = image × Aᵀ(y / (A image + background))
        Q:       Σ over pixels of (N log image - image × Aᵀ1)
        M-step:  image = N / Aᵀ1

    The only parameter is ``image``. The data is the counts, with one row for each view;
    `OrderedSubsets` divides those rows into subsets. NaN marks a dead detector. Counts may be
    fractional, as corrected counts usually are.

    Args:
        system: the map A. It is a dense, SciPy sparse or JAX sparse matrix ``(detectors, pixels)``,
            a `ParallelBeam`, or a linear JAX function of the image. No entry may be negative.
        shape: the shape of the image.
        background: the known expected counts that do not come from the image: a number, or an
            array that broadcasts to the counts.

    Example:
        Two detectors see one pixel each, and a third sees both.

        >>> import emjax as em
        >>> model = em.Tomography([[1, 0], [0, 1], [1, 1]], shape=2)
        >>> result = em.fit(model, [10, 30, 40], method=em.EM())
        >>> [round(pixel) for pixel in result.params["image"].tolist()]
        [10, 30]

    References:
        Shepp and Vardi (1982). Maximum likelihood reconstruction for emission tomography. IEEE
        Transactions on Medical Imaging 1.

        Richardson (1972). Bayesian-based iterative method of image restoration. Journal of the
        Optical Society of America 62.

        Lucy (1974). An iterative technique for the rectification of observed distributions. The
        Astronomical Journal 79.
    """

    additive = True
    constraints = {"image": constraints.positive}
    default_restarts = 1

    def __init__(
        self, system: SystemLike, shape: int | Sequence[int], background: ArrayLike | None = 0.0
    ) -> None:
        self.shape = tuple(whole_number("shape", size) for size in np.atleast_1d(shape).tolist())
        self.system = read_system(system, self.shape)
        rates = read_array(0.0 if background is None else background, "background")
        if not numerics.is_traced(rates) and (
            rates.dtype == object or not (np.isfinite(rates) & (rates >= 0)).all()
        ):
            raise ValueError("background must be finite expected counts of zero or more.")
        self.background = rates

    # The steps. The back-projection Aᵀ is the vector-Jacobian product of the projection A.

    def init(self, key: Key, data: DataLike) -> Params:
        """Start from the flat image whose projection has the observed total count.

        Pixels that no detector sees start at zero. The start is not random.
        """
        scan = self.prepare(data)
        _, back_project = jax.vjp(lambda image: self._project(image, scan), jnp.ones(self.shape))
        (sensitivity,) = back_project(scan.detector_weights)
        total = (scan.detector_weights * jnp.nan_to_num(scan.counts)).sum()
        return {"image": jnp.where(sensitivity > 0, numerics.divide(total, sensitivity.sum()), 0)}

    def e_step(self, params: Params, data: DataLike) -> tuple[Emissions, Scalar]:
        scan, image = self.prepare(data), params["image"]
        counts, weights = jnp.nan_to_num(scan.counts), scan.detector_weights
        projection, back_project = jax.vjp(lambda image: self._project(image, scan), image)
        rates = _clip_negative(projection) + scan.background

        # Back-project the ratios y / rate and the ones in a single pass through the system.
        ratios_and_ones = jnp.stack([weights * numerics.divide(counts, rates), weights])
        (back_projections,) = jax.vmap(back_project)(ratios_and_ones)
        back_projected_ratios, sensitivity = _clip_negative(back_projections)

        log_probs = scan.saturated - _half_deviance(counts, rates)
        log_likelihood = numerics.weigh(weights, log_probs).sum()
        return Emissions(image * back_projected_ratios, sensitivity), log_likelihood

    def q(self, params: Params, stats: Emissions, data: Scan) -> Scalar:
        image = params["image"]
        log_terms = numerics.weigh(stats.counts, numerics.safe_log(image))
        return (log_terms - stats.sensitivity * image).sum()

    def m_step(
        self, params: Params, stats: Emissions, data: Scan, *, fixed: Fixed | None = None
    ) -> Params:
        # A pixel that no detector sees keeps its value.
        image = numerics.divide(stats.counts, stats.sensitivity, params["image"])
        return parameters.impose({"image": image}, fixed, self.constraints)

    # Using a fit.

    @entry_point
    def predict(self, params: Params, data: DataLike = None) -> Array:
        """Compute the expected counts, A image + background.

        Args:
            params: ``{"image": ...}``, such as ``result.params``.
            data: optional counts, of which only the shape is used.

        Returns:
            The expected counts, shaped like ``data`` if it is given, and else like the system's
            output.
        """
        image = read_shaped(params, {"image": self.shape})["image"]
        shape = self._counts_shape() if data is None else self._read_counts(data).shape
        projection = _clip_negative(self.system(image)).reshape(shape)
        return projection + to_device(self._broadcast_background(shape))

    @entry_point
    def pointwise_log_likelihood(self, params: Params, data: DataLike) -> Array:
        """Compute the log probability of each view's counts.

        Args:
            params: ``{"image": ...}``, such as ``result.params``.
            data: the counts, with NaN for a dead detector. Weights are ignored.

        Returns:
            One value in nats for each view. If the counts are flat, each detector is a view.
        """
        return _pointwise_log_likelihood(*read_arguments(self, params, data))

    @entry_point
    def impute(self, params: Params, data: DataLike) -> Array:
        """Fill in the counts of dead detectors.

        Args:
            params: ``{"image": ...}``, such as ``result.params``.
            data: the counts, with NaN for a dead detector.

        Returns:
            The counts, with each NaN replaced by that detector's expected count.
        """
        counts = to_device(self._read_counts(data))
        return jnp.where(jnp.isnan(counts), self.predict(params, data), counts)

    @entry_point
    def sample(
        self,
        params: Params,
        key: KeyLike,
        n: int | None = None,
        *,
        covariates: None = None,
        lengths: None = None,
    ) -> Array:
        """Simulate the counts of one scan.

        Args:
            params: ``{"image": ...}``, such as ``result.params``.
            key: an integer seed or a JAX key.
            n: the number of views. Give it only to arrange a system's flat output in ``n`` rows.
            covariates: must be None; other models take it.
            lengths: must be None; other models take it.

        Returns:
            Poisson counts with the means that `predict` gives.
        """
        refuse_extras(self, covariates=covariates, lengths=lengths)
        rates = self.predict(params)
        if n is not None and n != len(rates):
            if rates.ndim > 1 or rates.size % whole_number("n", n):
                raise ValueError(f"n is {n}, but a scan has shape {rates.shape}. Leave n out.")
            rates = rates.reshape(n, -1)
        return jax.random.poisson(read_key(key), rates)

    # Reading the data, and the other hooks.

    def prepare(self, data: DataLike) -> Scan:
        if isinstance(data, Scan):
            return data
        counts = self._read_counts(data)
        if len(self._counts_shape()) > 1:
            counts = counts.reshape(self._counts_shape())
        n_views = len(counts)
        rows = read_rows(as_data(data), n_views)
        if rows.covariates is not None:
            raise DataError("Tomography takes no covariates.")
        background = self._broadcast_background(counts.shape).reshape(n_views, -1)
        by_view = to_device(counts.reshape(n_views, -1))
        saturated = _saturated_log_probs(by_view)
        views = np.arange(n_views, dtype=np.int32)
        return to_device(Scan(by_view, background, saturated, views, rows.weights, n_views))

    def bind(self, data: DataLike) -> Self:
        """Check that some image can explain the counts, and return the model unchanged."""
        scan = self.prepare(data)
        if numerics.is_traced((self, scan)):
            return self
        # A detector whose rate is zero under an image of ones has rate zero under every image.
        rates = _rates_of_flat_image(self, scan)
        if not numerics.is_traced(rates):
            counts, weights = np.asarray(scan.counts), np.asarray(scan.weights)
            if np.isnan(counts).all():
                raise DataError("data has no observed count.")
            Table(counts, None, "data").refuse(
                (counts > 0) & (np.asarray(rates) <= 0) & (weights[:, None] > 0),
                "zero, since that detector sees no pixel. Give a background, or mark it with NaN",
            )
        return self

    def divisible(self, shape: tuple[int, ...]) -> bool:
        """Refuse streaming: a batch of raw counts would not say which views it holds."""
        return False

    def reweight(self, data: Scan, factors: Array) -> Scan:
        return data.replace(weights=data.weights * factors)

    def n_observations(self, data: Scan) -> Scalar:
        return data.detector_weights.sum()

    def rounding(self, params: Params, data: Scan) -> Scalar:
        # A relative error e in a rate changes its log probability by e × (count - rate), which is
        # about e √count. The detectors' errors are independent, so their squares add.
        return 4 * numerics.epsilon() * jnp.sqrt(jnp.nansum(data.detector_weights * data.counts))

    def _project(self, image: Array, scan: Scan) -> Array:
        """Compute A image for the views that ``scan`` holds, ``(n, b)``."""
        return self.system.project(image, scan.views, scan.n_views).astype(image.dtype)

    def _counts_shape(self) -> tuple[int, ...]:
        """Find the shape that the counts should have.

        It is the shape of the system's output. If that is flat, as a matrix's is, and the
        background has several axes, it is the shape of the background.
        """
        image = jax.ShapeDtypeStruct(self.shape, numerics.float_dtype())
        shape = _apply_system.eval_shape(self.system, image).shape
        return self.background.shape if len(shape) == 1 and self.background.ndim > 1 else shape

    def _broadcast_background(self, shape: tuple[int, ...]) -> HostArray:
        """Give the background the ``shape`` of the counts. If either is flat, equal sizes do."""
        background = self.background
        if background.size == math.prod(shape) and 1 in (background.ndim, len(shape)):
            return background.reshape(shape)
        try:
            return numerics.namespace(background).broadcast_to(background, shape)
        except ValueError:
            raise DataError(
                f"background has shape {background.shape}; expected one that broadcasts to that of "
                f"the counts, {shape}."
            ) from None

    def _read_counts(self, data: DataLike) -> HostArray:
        """Validate the counts. If they or the system's output are flat, only sizes must match."""
        counts = read_array(as_data(data).values, "data")
        expected = self._counts_shape()
        is_flat = counts.size in counts.shape[:1] or len(expected) == 1
        if counts.shape != expected and not (is_flat and counts.size == math.prod(expected)):
            hint = " Rows are views: transpose it." if counts.shape[::-1] == expected else ""
            raise DataError(
                f"data has shape {counts.shape}, but the system gives {expected}.{hint}"
            )
        table = Table(counts.reshape(len(counts), -1), None, "data")
        table.refuse(table.numeric() < 0, "a count of zero or more")
        return counts


def _clip_negative(values: Array) -> Array:
    """Remove the tiny negative values that a convolution by FFT leaves in place of zeros.

    Unlike ``jnp.maximum``, this keeps the whole gradient at a value of exactly zero.
    """
    return jnp.where(values < 0, 0, values)


# log Poisson(y | rate) = y log(rate) - rate - log y! is a small difference of huge terms when y is
# large. The two functions below split it into parts that can each be computed without cancellation.


def _half_deviance(counts: Array, rates: Array) -> Array:
    """Compute y log(y / rate) - y + rate, using ``log1p`` where the rate is close to y."""
    relative_excess = numerics.divide(rates - counts, counts)
    is_close = abs(relative_excess) < 0.5
    log_ratio = jnp.where(
        is_close,
        jnp.log1p(jnp.where(is_close, relative_excess, 0)),
        numerics.safe_log(numerics.divide(rates, counts, 1.0)),
    )
    return rates - counts - counts * log_ratio


@jit
def _saturated_log_probs(counts: Array) -> Array:
    """Compute log Poisson(y | rate = y) = y log y - y - log y!. Large y use Stirling's series."""
    y = jnp.nan_to_num(counts)
    threshold = _STIRLING_FROM_FLOAT32 if counts.dtype == jnp.float32 else _STIRLING_FROM_FLOAT64
    large = jnp.maximum(y, threshold)
    series = (1 / 12 - (1 / 360 - 1 / 1260 / large**2) / large**2) / large
    small = jnp.where(y > threshold, 1, y)
    direct = numerics.weigh(small, numerics.safe_log(small)) - small - gammaln(small + 1)
    return jnp.where(y > threshold, -jnp.log(2 * jnp.pi * large) / 2 - series, direct)


@jax.jit  # Only traced, for the shape of its result.
def _apply_system(system: System, image: Array) -> Array:
    return system(image)


@jit
def _pointwise_log_likelihood(model: Tomography, params: Params, scan: Scan) -> Array:
    rates = _clip_negative(model._project(params["image"], scan)) + scan.background
    log_probs = scan.saturated - _half_deviance(jnp.nan_to_num(scan.counts), rates)
    return jnp.where(jnp.isnan(scan.counts), 0, log_probs).sum(axis=1)


@jit
def _rates_of_flat_image(model: Tomography, scan: Scan) -> Array:
    return model._project(jnp.ones(model.shape), scan) + scan.background
