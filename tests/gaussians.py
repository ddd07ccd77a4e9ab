"""Data and parameters that the tests of Gaussian components and their relatives share."""

import numpy as np

LAYOUTS = ["full", "tied", "diag", "spherical"]


def clusters(n, d, seed=0):
    """Two overlapping clusters with correlated columns."""
    rng = np.random.default_rng(seed)
    mixing = np.eye(d) + 0.3 * rng.normal(size=(d, d))
    return rng.normal(size=(n, d)) @ mixing + 3 * (np.arange(n) % 2)[:, None]


def with_missing(x, share, seed=0):
    """A copy of ``x`` in which about ``share`` of the cells are missing."""
    return np.where(np.random.default_rng(seed).random(x.shape) < share, np.nan, x)


def some_params(covariance, d):
    """Valid parameters of two components, near those of `clusters`."""
    rng = np.random.default_rng(d)
    root = rng.normal(size=(2, d, d))
    full = np.eye(d) + root @ root.swapaxes(1, 2) / d
    diagonal = np.einsum("kii->ki", full)
    cov = {"full": full, "tied": full[0], "diag": diagonal, "spherical": diagonal[:, 0]}
    mean = np.array([[0.0], [3.0]]) + 0.3 * rng.normal(size=(2, d))
    return {"weights": np.array([0.4, 0.6]), "mean": mean, "cov": cov[covariance]}


def as_matrices(params, covariance):
    """One covariance matrix for each component, ``(k, d, d)``."""
    (k, d), cov = np.shape(params["mean"]), np.asarray(params["cov"])
    if covariance in ("full", "tied"):
        return np.broadcast_to(cov, (k, d, d))
    return cov.reshape(k, -1, 1) * np.eye(d)
