"""A family as a variational E-step sees it."""

from typing import Any

from emjax.core.data.containers import Rows
from emjax.core.data.table import Table
from emjax.core.family import Family, Kernel
from emjax.core.numerics import linalg
from emjax.core.types import Array, Key, Params
from emjax.models.variational.conjugates import Conjugate


class Shifted(Family):
    """``family`` with the ``shift`` of `Conjugate.stand_in` added to its log densities.

    At the stand-in parameters these are the expected log densities. It serves only to infer, so
    it has no M-step.
    """

    family: Family
    conjugate: Conjugate
    shift: Array

    additive = True

    def kernel(self, params: Params) -> Kernel:
        kernel = self.family.kernel(params)

        def log_densities(rows: Rows) -> Array:
            exposure = self.conjugate.exposure(rows.values).T
            return kernel.log_densities(rows) + linalg.product(self.shift, exposure)

        return kernel._replace(log_densities=log_densities, shifted=None)

    def fill(self, params: Params, rows: Rows, posterior: Array) -> Array:
        return self.family.fill(params, rows, posterior)

    def encode(self, table: Table) -> Any:
        return self.family.encode(table)

    def decode(self, values: Array) -> Any:
        return self.family.decode(values)

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        return self.family.start(key, rows, responsibilities)
