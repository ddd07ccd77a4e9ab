"""Lets a model with components serve as the family of another."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.data.table import Table
from emjax.core.errors import Flaw
from emjax.core.family import Family
from emjax.core.types import Array, Fixed, Params, Scalar, Stats
from emjax.models.common.components import ComponentModel, either


class Nestable(ComponentModel, Family):
    """A model that is also a family, in which each component is a whole copy of the model.

    Every parameter gains the outer model's axis in front, and the family's hooks are the model's
    own steps mapped over that axis.
    """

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

    def encode(self, table: Table) -> Any:
        return self.family.encode(table)

    def decode(self, values: Array) -> Any:
        return self.family.decode(values)

    def survey(self, table: Table, rows: Rows) -> Stats:
        return self.family.survey(table, rows)

    def tailor(self, survey: Stats, n_components: int) -> Self:
        return self.replace(family=self.family.tailor(survey, n_components * self.n_components))

    def embed(self, rows: Rows) -> Array:
        return self.family.embed(rows)

    def expected_log_prob(self, params: Params, stats: Stats, rows: Any) -> Scalar:
        return jax.vmap(self.q, (0, 0, None))(params, stats, rows).sum()

    def maximize(self, params: Params, stats: Stats, rows: Any, fixed: Fixed) -> Params:
        def one(params: Params, stats: Stats, fixed: Fixed) -> Params:
            return self.m_step(params, stats, rows, fixed=fixed)

        return jax.vmap(one)(params, stats, fixed)

    def n_free(self, params: Params, fixed: Fixed | None) -> Any:
        return jax.vmap(self.n_parameters)(params, fixed).sum()

    def runaways(self, params: Params, rows: Rows, fixed: Fixed) -> dict[Flaw, Array]:
        return self.any_flaws(lambda p, f: self.family_runaways(p, rows, f), params, fixed)

    def row_rounding(self, params: Params) -> Array:
        return jax.vmap(self.mean_rounding)(params)

    def any_flaws(self, find: Callable[..., dict[Flaw, Array]], *stacked: Any) -> dict[Flaw, Array]:
        """The flaws that ``find`` reports for any copy of the model."""
        order: list[Flaw] = []

        def one(*arguments: Any) -> list[Array]:
            flaws = find(*arguments)
            order.extend(flaws)  # A dict that passed through vmap would come back sorted.
            return list(flaws.values())

        found = jax.vmap(one)(*stacked)
        return either(dict(zip(order, found, strict=True)))

    def fill_within(self, params: Params, rows: Rows, outer: Array, inner: Array) -> Array:
        """`Family.fill`, given the posterior of the copies ``(k, n)`` and in each ``(k, m, n)``."""
        family, theirs = self.family, self.of_family(params)
        if not family.shared:
            flat = {name: value.reshape(-1, *value.shape[2:]) for name, value in theirs.items()}
            return family.fill(flat, rows, (outer[:, None] * inner).reshape(-1, outer.shape[1]))
        guesses = jax.vmap(family.fill, (0, None, 0))(theirs, rows, inner)
        likeliest = guesses[outer.argmax(axis=0), jnp.arange(outer.shape[1])]
        # Codes of categories cannot be averaged.
        whole = (guesses == guesses.round()).all(axis=(0, 1))
        return jnp.where(whole, likeliest, numerics.einsum("kn,knd->nd", outer, guesses))
