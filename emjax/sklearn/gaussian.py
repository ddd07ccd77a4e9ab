"""scikit-learn's Gaussian mixture, fitted by emjax."""

from typing import Any

import numpy as np
from sklearn import mixture

from emjax.core.types import Params
from emjax.families.gaussian import Gaussian
from emjax.models.mixture import Mixture
from emjax.sklearn import fitting


class GaussianMixture(mixture.GaussianMixture):
    """``sklearn.mixture.GaussianMixture``, with all ``n_init`` starts fitted at once.

    Arguments, attributes and methods are scikit-learn's. The fit is in the precision of the data.
    """

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        """Fit the mixture to ``X (n, d)``, and return each row's component."""
        x = fitting.read(self, X)
        model = Mixture(Gaussian(self.covariance_type, ridge=self.reg_covar), self.n_components)
        start = (
            self._current() if fitting.is_warm(self) else fitting.draw_starts(self, x, self._drawn)
        )
        params = fitting.run(self, model, x, start, unit=len(x))
        self.weights_, self.means_ = params["weights"], params["mean"]
        fitting.set_covariances(self, params["cov"])
        return self.predict(X)

    def _current(self) -> Params:
        """The parameters in the estimator's attributes."""
        return {"weights": self.weights_, "mean": self.means_, "cov": self.covariances_}

    def _drawn(self) -> Params:
        """The start that scikit-learn has just left in the attributes."""
        if self.precisions_init is not None:  # It then sets no covariances.
            dense = self.covariance_type in ("full", "tied")
            precisions = np.asarray(self.precisions_init, float)
            self.covariances_ = np.linalg.inv(precisions) if dense else 1 / precisions
        # Starts at single rows have weights of 1 / n each, which scikit-learn leaves unscaled.
        return self._current() | {"weights": self.weights_ / np.sum(self.weights_)}
