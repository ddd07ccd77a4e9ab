"""scikit-learn's variational Gaussian mixture, fitted by emjax."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from sklearn import mixture

from emjax import priors
from emjax.core.runtime.settings import entry_point
from emjax.core.types import DataLike, Params, Scalar, Stats
from emjax.families.gaussian.family import Gaussian
from emjax.models.mixture import Mixture
from emjax.models.variational.model import Variational
from emjax.sklearn import fitting


class _Ridged(Variational):
    """Adds ``reg_covar`` to each component's sample variances. The lower bound leaves that out."""

    monotone = False

    def __init__(self, model: Mixture, ridge: float) -> None:
        super().__init__(model)
        self.ridge = float(ridge)

    def e_step(
        self, params: Params, data: DataLike, *, temperature: float | Scalar | None = None
    ) -> tuple[Stats, Scalar]:
        stats, bound = super().e_step(params, data, temperature=temperature)
        moments = stats.family
        extra = self.ridge * moments.count[:, None] * jnp.ones_like(moments.mean)
        scatter = moments.scatter + self.model.family.layout.from_diagonal(extra)
        return stats._replace(family=moments.replace(scatter=scatter)), bound


class BayesianGaussianMixture(mixture.BayesianGaussianMixture):
    """``sklearn.mixture.BayesianGaussianMixture``, with all ``n_init`` starts fitted at once.

    Arguments, attributes and methods are scikit-learn's, except that ``lower_bound_`` includes all
    constants. The fit is in the precision of the data.

    Example:
        >>> import emjax as em
        >>> from emjax.sklearn import BayesianGaussianMixture
        >>> x = em.datasets.load("faithful")
        >>> mixture = BayesianGaussianMixture(n_components=2, random_state=0).fit(x)
        >>> sorted(mixture.weights_.round(2).tolist())
        [0.36, 0.64]

    References:
        Blei and Jordan (2006). Variational inference for Dirichlet process mixtures. Bayesian
        Analysis 1.
    """

    @entry_point
    def fit_predict(self, X: DataLike, y: object = None) -> np.ndarray:
        """Fit the mixture to ``X (n, d)``, and return each row's component."""
        x = fitting.read(self, X)
        self._set_priors(x)
        k, sticks = self.n_components, self.weight_concentration_prior_type == "dirichlet_process"
        # Where components or columns share a covariance, scikit-learn averages their evidence
        # and we add it. A prior that many times as strong comes to the same.
        pooled = {"tied": k, "spherical": x.shape[1]}.get(self.covariance_type, 1)
        prior = priors.NormalInverseWishart(
            self.mean_prior_,
            self.mean_precision_prior_,
            pooled * self.degrees_of_freedom_prior_,
            pooled * self._definite_scale(),
        )
        weights = priors.StickBreaking if sticks else priors.Dirichlet
        family = Gaussian(self.covariance_type, prior)
        model = _Ridged(
            Mixture(family, k, weights(self.weight_concentration_prior_)), self.reg_covar
        )
        given = getattr(self, "_posterior", {}) if fitting.is_warm(self) else {}
        self._posterior = params = fitting.run(
            self, model, x, given, self._starts(x, pooled), unit=1
        )

        concentration, df = params["concentration"], params["df"]
        self.weight_concentration_ = tuple(concentration.T) if sticks else concentration
        if sticks:
            taken, left = (concentration / concentration.sum(axis=1, keepdims=True)).T
            concentration = taken * np.cumprod(np.append(1, left[:-1])).astype(x.dtype)
        self.weights_ = concentration / concentration.sum()
        self.means_, self.mean_precision_ = params["mean"], params["shrinkage"]
        self.degrees_of_freedom_ = df / pooled
        fitting.set_covariances(self, (params["scale"].T / df).T)
        return self.predict(X)

    def _starts(self, x: np.ndarray, pooled: int) -> Iterator[Params]:
        """The posteriors from which scikit-learn starts."""
        for peer in fitting.drawn_by(mixture.BayesianGaussianMixture, self, x):
            df = pooled * peer.degrees_of_freedom_
            yield {
                "concentration": np.transpose(peer.weight_concentration_),
                "mean": peer.means_,
                "shrinkage": peer.mean_precision_,
                "df": df,
                "scale": (peer.covariances_.T * df).T,
            }

    def _set_priors(self, x: np.ndarray) -> None:
        """The priors that were given, or else scikit-learn's defaults."""
        variances = x.var(axis=0, ddof=1)
        spreads = {"diag": variances, "spherical": variances.mean()}

        def chosen(given: Any, default: Any) -> Any:
            return default if given is None else np.asarray(given, float)[()]

        share, spread = 1 / self.n_components, np.atleast_2d(np.cov(x.T))
        self.weight_concentration_prior_ = chosen(self.weight_concentration_prior, share)
        self.mean_precision_prior_ = chosen(self.mean_precision_prior, 1.0)
        self.mean_prior_ = chosen(self.mean_prior, x.mean(axis=0))
        self.degrees_of_freedom_prior_ = chosen(self.degrees_of_freedom_prior, x.shape[1])
        self.covariance_prior_ = chosen(
            self.covariance_prior, spreads.get(self.covariance_type, spread)
        )

    def _definite_scale(self) -> Any:
        """The covariance prior. The default is singular for redundant columns, and gets a ridge."""
        scale = np.asarray(self.covariance_prior_, float)
        if self.covariance_prior is not None:
            return scale
        if scale.ndim < 2:
            return np.where(scale > 0, scale, self.reg_covar)
        values = np.linalg.eigvalsh(scale)
        return scale + self.reg_covar * np.eye(len(scale)) * (values[0] <= 1e-12 * values[-1])
