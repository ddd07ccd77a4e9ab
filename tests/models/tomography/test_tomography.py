"""Emission tomography and the parallel-beam projector."""

import jax
import numpy as np
import pytest
from jax.experimental import sparse as jax_sparse
from scipy import signal, sparse, stats

import emjax as em
from emjax.core.runtime import device

RNG = np.random.default_rng(0)
MATRIX = RNG.random((24, 12)) * (RNG.random((24, 12)) < 0.4)
IMAGE = RNG.uniform(5, 50, (3, 4))
COUNTS = RNG.poisson(MATRIX @ IMAGE.ravel() + 2).reshape(6, 4)
FLAT = {"image": np.ones((3, 4))}

SIZE, VIEWS = 32, 48
BEAM = em.ParallelBeam(VIEWS)


def disc(x, y, radius):
    down, across = np.indices((SIZE, SIZE)) - SIZE // 2
    return 1.0 * (np.hypot(across - x, -down - y) <= radius)


PHANTOM = disc(0, 0, 13) + 3 * disc(4, 5, 3) - disc(-5, -2, 4)


def mlem(matrix, counts, image, background=0.0):
    """The textbook step in NumPy."""
    ratios = counts.ravel() / (matrix @ image.ravel() + background)
    return image * (ratios @ matrix / matrix.sum(axis=0)).reshape(image.shape)


def filtered_back_projection(sinogram):
    """With the Ram–Lak kernel and linear interpolation."""
    bins = np.arange(sinogram.shape[1]) - sinogram.shape[1] // 2
    kernel = np.where(bins % 2, -1 / (np.pi * np.maximum(abs(bins), 1)) ** 2, (bins == 0) / 4)
    down, across = np.indices((SIZE, SIZE)) - SIZE // 2
    return sum(
        np.interp(across * np.cos(a) - down * np.sin(a), bins, np.convolve(view, kernel, "same"))
        for a, view in zip(np.deg2rad(BEAM.angles), sinogram, strict=True)
    ) * (np.pi / VIEWS)


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        sparse.csr_array,
        jax_sparse.BCOO.fromdense,
        lambda matrix: jax_sparse.BCSR.from_scipy_sparse(sparse.csr_matrix(matrix)),
        lambda matrix: lambda image: (matrix @ image.ravel()).reshape(6, 4),
    ],
    ids=["dense", "scipy", "bcoo", "bcsr", "function"],
)
def test_every_form_of_system_takes_the_textbook_step_on_all_views_or_some(form):
    model = em.Tomography(form(MATRIX.copy()), (3, 4), background=2)
    found = em.step(model, FLAT, COUNTS)["image"]
    np.testing.assert_allclose(found, mlem(MATRIX, COUNTS, FLAT["image"], 2), rtol=1e-5)
    views = np.array([4, 1])
    part = model.take(model.prepare(COUNTS), views)
    rates = (MATRIX @ IMAGE.ravel() + 2).reshape(6, 4)
    expected = stats.poisson.logpmf(COUNTS, rates)[views].sum()
    assert model.log_likelihood({"image": IMAGE}, part) == pytest.approx(expected, rel=1e-5)


def test_a_sparse_matrix_with_one_long_row_is_not_padded():
    matrix = np.vstack([np.eye(12), np.eye(12)[:11], np.ones(12)])
    model = em.Tomography(sparse.coo_matrix(matrix), (3, 4))
    assert model.system.values.size == np.count_nonzero(matrix)
    found = em.step(model, FLAT, COUNTS)["image"]
    np.testing.assert_allclose(found, mlem(matrix, COUNTS, FLAT["image"]), rtol=1e-5)


def test_large_counts_keep_the_digits_of_the_log_likelihood(precision):
    rates = MATRIX @ IMAGE.ravel() * 1e4
    counts = np.random.default_rng(1).poisson(rates)
    found = em.Tomography(MATRIX, (3, 4)).log_likelihood({"image": IMAGE * 1e4}, counts)
    expected = stats.poisson.logpmf(counts, rates).sum()
    assert found == pytest.approx(expected, abs=2e-3 if precision == "float32" else 1e-7)


def test_dead_detectors_are_left_out_and_imputed():
    model, counts = em.Tomography(MATRIX, (3, 4), background=2), COUNTS.astype(float)
    counts[0, 1] = counts[3] = np.nan
    alive = ~np.isnan(counts).ravel()
    expected = mlem(MATRIX[alive], counts.ravel()[alive], FLAT["image"], 2)
    np.testing.assert_allclose(em.step(model, FLAT, counts)["image"], expected, rtol=1e-5)
    filled = np.where(alive, counts.ravel(), MATRIX.sum(axis=1) + 2).reshape(6, 4)
    np.testing.assert_allclose(model.impute(FLAT, counts), filled, rtol=1e-5)


def test_a_fit_is_the_maximum_given_fixed_pixels_and_zeros_stay():
    model, fixed = em.Tomography(MATRIX, (3, 4), background=2), np.full((3, 4), np.nan)
    fixed[0, :2] = 0, 20
    result = em.fit(model, COUNTS, fixed={"image": fixed})
    image = np.asarray(result.params["image"])
    assert len(result.restarts) == 1
    np.testing.assert_array_equal(image[0, :2], [0, 20])
    free = np.isnan(fixed)
    np.testing.assert_allclose(mlem(MATRIX, COUNTS, image, 2)[free], image[free], atol=0.01)
    assert np.isfinite(jax.grad(model.log_likelihood)(result.params, COUNTS)["image"]).all()
    nothing = em.fit(model, 0 * COUNTS, fixed={"image": fixed}).params["image"]
    np.testing.assert_array_equal(nothing, np.nan_to_num(fixed))


def test_a_blur_gives_richardson_lucy():
    blur = np.outer([1, 4, 2], [1, 2, 1]) / 28
    blurred = signal.convolve(PHANTOM, blur, "same", "direct")
    model = em.Tomography(lambda x: jax.scipy.signal.fftconvolve(x, blur, "same"), PHANTOM.shape)
    image = start = np.ones_like(PHANTOM)
    for _ in range(5):
        ratios = blurred / np.maximum(signal.convolve(image, blur, "same", "direct"), 1e-30)
        image = image * signal.correlate(ratios, blur, "same", "direct")
        image /= signal.correlate(start, blur, "same")
    result = em.fit(model, blurred, method=em.EM(), tol=0, max_iter=5)
    np.testing.assert_allclose(result.params["image"], image, atol=1e-3)


def test_the_projector_gives_line_integrals_and_keeps_each_views_total():
    down, across = np.indices((SIZE, SIZE)) - SIZE // 2
    blob = np.exp(-((across - 3) ** 2 + (-down - 2) ** 2) / 18)
    sinogram = np.asarray(BEAM(blob))
    angles, bins = np.deg2rad(BEAM.angles)[:, None], np.arange(47) - 23
    offsets = bins - 3 * np.cos(angles) - 2 * np.sin(angles)
    np.testing.assert_allclose(sinogram, np.sqrt(18 * np.pi) * np.exp(-(offsets**2) / 18), atol=0.1)
    np.testing.assert_allclose(BEAM(np.ones_like(blob)).sum(axis=1), SIZE**2, rtol=1e-5)
    np.testing.assert_allclose(em.ParallelBeam(VIEWS, 5)(blob), sinogram[:, 21:26], atol=1e-4)


def test_a_step_never_holds_the_projectors_matrix():
    model = em.Tomography(em.ParallelBeam(180), (128, 128))
    scan, params = model.prepare(np.ones((180, 183))), {"image": np.ones((128, 128), np.float32)}
    memory = jax.jit(em.Tomography.e_step).lower(model, params, scan).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 180 * 128**2


def test_mlem_keeps_the_counts_beats_back_projection_and_subsets_save_passes():
    model = em.Tomography(BEAM, PHANTOM.shape)
    counts = np.asarray(model.sample({"image": PHANTOM}, 0))
    plain = em.fit(model, counts, method=em.EM(), tol=0, max_iter=15)
    assert model.predict(plain.params).sum() == pytest.approx(counts.sum(), rel=1e-5)
    error = np.linalg.norm(plain.params["image"] - PHANTOM)
    assert error < np.linalg.norm(filtered_back_projection(counts) - PHANTOM)
    subsets = em.fit(model, counts, method=em.OrderedSubsets(8), tol=0, max_iter=3)
    assert subsets.log_likelihood > plain.log_likelihood


def test_bad_arguments_are_refused():
    model, blind = em.Tomography(MATRIX, (3, 4)), MATRIX.copy()
    blind[5] = 0
    with pytest.raises(em.DataError, match="row 0, column 0; expected a count"):
        em.fit(model, -COUNTS)
    with pytest.raises(em.DataError, match=r"\(5, 4\), but the system gives \(24,\)"):
        em.fit(model, COUNTS[:5])
    with pytest.raises(em.DataError, match="transpose"):
        em.fit(em.Tomography(BEAM, PHANTOM.shape), np.ones((47, VIEWS)))
    with pytest.raises(em.DataError, match=r"row 1, column 1; expected zero.*sees no pixel"):
        em.fit(em.Tomography(blind, (3, 4)), COUNTS)
    with pytest.raises(ValueError, match=r"expected \(detectors, 9\)"):
        em.Tomography(MATRIX, (3, 3))
    with pytest.raises(ValueError, match="row 0, column 0; expected a finite rate"):
        em.Tomography(sparse.csr_array(MATRIX - 1), 12)
    with pytest.raises(ValueError, match="linear function"):
        em.Tomography(lambda image: image + 1, 12)
    with pytest.raises(ValueError, match="background"):
        em.Tomography(MATRIX, 12, background=-1)


def test_a_gpu_projects_many_views_at_once_with_the_same_result(precision):
    system = em.ParallelBeam([0.0, 20.0, 75.0])
    image = jax.device_put(np.random.default_rng(0).random((5, 4)))

    def forward_and_back():
        sinogram, adjoint = jax.vjp(system, image)
        return sinogram, *adjoint(sinogram)

    expected = forward_and_back()
    with device.assuming("gpu"):
        found = forward_and_back()
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1000 * np.finfo(precision).eps)
