"""scikit-learn's Gaussian mixture, fitted by emjax."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn import mixture

from emjax.core.runtime.settings import entry_point
from emjax.core.types import DataLike, Params
from emjax.families.gaussian.family import Gaussian
from emjax.models.mixture import Mixture
from emjax.sklearn import fitting


class GaussianMixture(mixture.GaussianMixture):
    """``sklearn.mixture.GaussianMixture``, with all ``n_init`` starts fitted at once.

    Arguments, attributes, methods and starts are scikit-learn's. The fit is in the precision of
    the data, and its components come in ascending order unless a start was given.

    Example:
        >>> import emjax as em
        >>> from emjax.sklearn import GaussianMixture
        >>> mixture = GaussianMixture(2, random_state=0).fit(em.datasets.load("faithful"))
        >>> mixture.weights_.round(2).tolist()
        [0.36, 0.64]
    """

    @entry_point
    def fit_predict(self, X: DataLike, y: object = None) -> np.ndarray:
        """Fit the mixture to ``X (n, d)``, and return each row's component."""
        x = fitting.read(self, X)
        model = Mixture(Gaussian(self.covariance_type, ridge=self.reg_covar), self.n_components)
        params = fitting.run(self, model, x, self._given(), self._starts(x), unit=len(x))
        self.weights_, self.means_ = params["weights"], params["mean"]
        fitting.set_covariances(self, params["cov"])
        return self.predict(X)

    def _starts(self, x: np.ndarray) -> Iterator[Params]:
        """The starts that scikit-learn draws."""
        given = {name: value for name, value in self._given().items() if name == "cov"}
        for peer in fitting.drawn_by(mixture.GaussianMixture, self, x):
            # Starts at single rows have weights of 1 / n each, which scikit-learn leaves unscaled.
            weights = peer.weights_ / peer.weights_.sum()
            yield {"weights": weights, "mean": peer.means_, "cov": peer.covariances_} | given

    def _given(self) -> dict[str, Any]:
        if fitting.is_warm(self):
            fitted: Any = self
            return {"weights": fitted.weights_, "mean": fitted.means_, "cov": fitted.covariances_}
        given = {"weights": self.weights_init, "mean": self.means_init}
        if self.precisions_init is not None:
            dense = self.covariance_type in ("full", "tied")
            precisions = np.asarray(self.precisions_init, float)
            given["cov"] = np.linalg.inv(precisions) if dense else 1 / precisions
        return {name: value for name, value in given.items() if value is not None}
