"""Lets a mixture or an HMM be the family of another model, as in ``HMM(Mixture(...), k)``."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.data.table import Table
from emjax.core.errors import Flaw
from emjax.core.family import Family
from emjax.core.types import Array, DataLike, Fixed, HostArray, Params, Scalar, Stats
from emjax.models.common.components import ComponentModel, merge_flaws


class Nestable(ComponentModel, Family):
    """A model that is also a family, in which each component is a whole copy of the model.

    Every parameter gains a leading axis for the outer model's components. The hooks of `Family`
    map the model's own steps over that axis, or pass the call on to the inner family.
    """

    has_own_checks = True

    @property
    def location(self) -> str | None:
        name = self.family.location
        return name and next(iter(self.from_family({name: None})))

    @property
    def exchangeable(self) -> bool:
        return self.family.exchangeable

    @property
    def takes_covariates(self) -> bool:
        return self.family.takes_covariates

    def encode(self, table: Table) -> HostArray:
        return self.family.encode(table)

    def decode(self, values: Array) -> HostArray:
        return self.family.decode(values)

    def survey(self, table: Table, rows: Rows) -> Stats:
        return self.family.survey(table, rows)

    def tailor(self, survey: Stats, n_components: int) -> Self:
        return self.replace(family=self.family.tailor(survey, n_components * self.n_components))

    def embed(self, rows: Rows) -> Array:
        return self.family.embed(rows)

    def expected_log_prob(self, params: Params, stats: Stats, rows: DataLike) -> Scalar:
        return jax.vmap(self.q, (0, 0, None))(params, stats, rows).sum()

    def maximize(self, params: Params, stats: Stats, rows: DataLike, fixed: Fixed) -> Params:
        def m_step(params: Params, stats: Stats, fixed: Fixed) -> Params:
            return self.m_step(params, stats, rows, fixed=fixed)

        return jax.vmap(m_step)(params, stats, fixed)

    def n_free(self, params: Params, fixed: Fixed | None) -> Any:
        return jax.vmap(self.n_parameters)(params, fixed).sum()

    def runaways(self, params: Params, rows: Rows, fixed: Fixed) -> dict[Flaw, Array]:
        return self.any_flaws(lambda p, f: self.family_runaways(p, rows, f), params, fixed)

    def row_rounding(self, params: Params) -> Array:
        return jax.vmap(self.mean_rounding)(params)

    def any_flaws(
        self, find: Callable[..., dict[Flaw, Array]], *stacked: Params
    ) -> dict[Flaw, Array]:
        """Map ``find`` over the copies in ``stacked``, and report the flaws that any copy has."""
        order: list[Flaw] = []

        def of_copy(*arguments: Params) -> list[Array]:
            flaws = find(*arguments)
            # The order decides which flaw is reported first, and vmap would sort a dict's keys.
            order.extend(flaws)
            return list(flaws.values())

        found = jax.vmap(of_copy)(*stacked)
        return merge_flaws(dict(zip(order, found, strict=True)))

    def fill_within(self, params: Params, rows: Rows, outer: Array, inner: Array) -> Array:
        """Guess every cell ``(n, d)``, as `Family.fill` does.

        Args:
            params: the parameters of all ``k`` copies of the model.
            rows: the data, with NaN where a cell is missing.
            outer: ``(k, n)``, the posterior of the copies.
            inner: ``(k, m, n)``, the posterior of the ``m`` components within each copy.
        """
        family = self.family
        components = self.of_family(params)
        if not family.shared:
            # Treat the k copies of m components as one mixture of k m components.
            flat = jax.tree.map(lambda value: value.reshape(-1, *value.shape[2:]), components)
            return family.fill(flat, rows, (outer[:, None] * inner).reshape(-1, outer.shape[1]))
        guesses = jax.vmap(family.fill, (0, None, 0))(components, rows, inner)
        likeliest = guesses[outer.argmax(axis=0), jnp.arange(outer.shape[1])]
        # A column whose guesses are all whole numbers may hold codes of categories, which cannot be
        # averaged. It takes the guess of the most probable copy.
        is_discrete = (guesses == guesses.round()).all(axis=(0, 1))
        return jnp.where(is_discrete, likeliest, numerics.einsum("kn,knd->nd", outer, guesses))
