"""The regression statistics, under the path by which the censored models import them."""

from emjax.core.numerics.regression import Residuals, damped_solve

__all__ = ["Residuals", "damped_solve"]
