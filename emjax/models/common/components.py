"""The base class of mixtures and hidden Markov models, whose components share one family.

Each of those models writes its own E-step, Q and M-step. This file holds the rest: the names of
the parameters, input validation, sampling, and the checks and the ordering of a finished fit.
"""

import contextlib
from collections.abc import Mapping
from typing import Any, ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import family_parameters, numerics, parameters
from emjax.core.data.containers import Data, Rows, as_data, read_rows, to_device
from emjax.core.data.packing import Packed
from emjax.core.data.padding import without_compiling
from emjax.core.data.screening import warn_of_findings
from emjax.core.data.table import Table
from emjax.core.errors import DataError, Flaw, whole_number
from emjax.core.family import Family
from emjax.core.model import as_floats, read_arguments, read_params
from emjax.core.module import attributes, for_device, is_built_in, rebuild
from emjax.core.numerics.chunks import chunk_rows
from emjax.core.runtime.settings import entry_point
from emjax.core.types import Array, DataLike, Fixed, HostArray, Key, Params, Prepared, Scalar, Stats
from emjax.families.common.exponential_family import NO_MODE
from emjax.families.product import Product
from emjax.families.regression.base import Design
from emjax.models.common import probabilities
from emjax.models.common.arguments import CovariateModel, as_given
from emjax.models.common.data_summary import DataSummary
from emjax.models.common.probabilities import Probabilities
from emjax.models.common.softmax_regression import SoftmaxRegression
from emjax.models.starts.recipes import NAMED
from emjax.models.starts.spectral import check_spectral

#: The temperature of an E-step: None for the ordinary posterior, and 0 for hard assignments.
Temperature: TypeAlias = Scalar | float | None

_PREFIX = "component."

# A component that expects fewer rows than this is empty. The limit is far below one row, because
# a component may rightly hold a single row or part of one.
_EMPTY_COUNT = 1e-2

# Data with this few rows and this many columns was almost certainly meant to be transposed.
_FEW_ROWS, _MANY_COLUMNS = 10, 100

EMPTY = Flaw("a component is empty", "Use fewer components, or other starts")


class ComponentModel(CovariateModel):
    """A model whose rows each come from one of ``n_components`` members of ``family``.

    The parameters are the model's own probabilities, such as ``weights``, and the family's. The
    statistics are a named tuple: the expected counts for each of `probability_names`, in that
    order, and then the family's statistics as ``family``.

    Attributes:
        probability_names: the names of the model's own probabilities. The first is a vector and
            any second a matrix. Latent covariates act on the last.
        can_nest: true if the model may be the family of another model.
        prior: the prior on the model's own parameters, or None.
        columns: the names of the training data's columns, once bound to a data frame.
        latent_design: a summary of the training data's latent covariates, or None if it had none.
    """

    probability_names: ClassVar[tuple[str, ...]]
    can_nest: ClassVar[bool] = True
    host_only: ClassVar[tuple[str, ...]] = ("columns", *CovariateModel.host_only)
    latent_design: Design | None = None
    strategies = (*NAMED, "spectral")
    independent_rows = True

    def __init__(
        self, family: Family, n_components: int, prior: probabilities.Prior | None = None
    ) -> None:
        refuses_to_nest = isinstance(family, ComponentModel) and not family.can_nest
        if not isinstance(family, Family) or refuses_to_nest:
            raise TypeError(f"family must be an em.Family such as em.Gaussian(), not {family!r}.")
        # Latent covariates belong to the outer model, even if the inner one was fitted to some.
        self.family = family._with_design(None) if isinstance(family, ComponentModel) else family
        self.n_components = n_components
        self.prior = probabilities.read_prior(prior, (n_components,) * len(self.probability_names))
        self.columns: tuple[Any, ...] | None = None

    @property
    def constraints(self) -> dict[str, Any]:
        own = {name: c for part in self._probabilities for name, c in part.constraints.items()}
        return own | self.from_family(dict(self.family.constraints))

    @property
    def additive(self) -> bool:
        # A regression on latent covariates has no sufficient statistics.
        return self.family.additive and self.latent_design is None

    @property
    def monotone(self) -> bool:
        return self.family.monotone

    @property
    def partial_m_step(self) -> tuple[str, ...]:
        return tuple(self.from_family(dict.fromkeys(self.family.partial_m_step)))

    @property
    def _n_active(self) -> Array | int:
        """How many components take part in the fit: all, but in the models of ``idle.py``."""
        return self.n_components

    def _with_idle(self, total: int) -> "ComponentModel | None":
        """Add idle components to make ``total``, if that leaves the fit as it is. For `select`."""
        from emjax.models.idle import with_idle  # That module subclasses this class.

        return with_idle(self, total)

    # The model's own probabilities, which may depend on latent covariates.

    @property
    def _probabilities(self) -> list[Probabilities]:
        """One object for each of `probability_names`, which does its part of Q and the M-step."""
        parts = [
            Probabilities(name, (self.n_components,) * rank, self.prior)
            for rank, name in enumerate(self.probability_names, 1)
        ]
        if self.latent_design is not None:
            parts[-1] = SoftmaxRegression(parts[-1].name, parts[-1].shape, None, self.latent_design)
        return parts

    def _with_design(self, design: Design | None) -> Self:
        """Return this model for latent covariates of this ``design``, or for none."""
        if design is self.latent_design:
            return self
        # The attribute is left out unless it is needed, so that older releases can read the model.
        others = {name: v for name, v in attributes(self).items() if name != "latent_design"}
        if design is None:
            return rebuild(type(self), others)
        if self.prior is not None:
            raise DataError(
                f"With latent_covariates, the parameter {self.probability_names[-1]!r} becomes a "
                f"regression, to which {self.prior!r} does not apply. Leave that prior out."
            )
        return rebuild(type(self), others | {"latent_design": design})

    def _suited_to(self, params: Params, data: Prepared) -> Self:
        """Return the model that takes ``params`` and prepared ``data``, even if unbound."""
        given = as_data(data.steps if isinstance(data, Packed) else data).latent_covariates
        name = self.probability_names[-1]
        names = params.keys() if isinstance(params, Mapping) else ()
        if given is None:
            if name not in names and f"{name}_coef" in names:
                raise DataError(f"params has {name}_coef, which needs latent_covariates.")
            return self._with_design(None)
        p = given.shape[-1]
        # An unbound model measures the covariates from zero. That affects nothing but rounding.
        design = self.latent_design or Design(np.zeros(p), np.eye(p), np.array(False))
        if p != (expected := len(design.centre)):
            raise DataError(
                f"latent_covariates has {p} columns, but the model was fitted to {expected}."
            )
        model = self._with_design(design)
        if name in names:
            raise DataError(
                f"latent_covariates were given, but params has {name} and not {name}_intercept "
                f"and {name}_coef, so it takes none."
            )
        return model

    def _from_probs(self, params: Params) -> Params:
        """Convert ``params`` whose own probabilities are the same in all rows to this model's."""
        part = self._probabilities[-1]
        others = {name: value for name, value in params.items() if name != part.name}
        return part.from_probs(params[part.name]) | others

    # The names of the parameters.

    @property
    def own(self) -> tuple[str, ...]:
        """The names of the model's own parameters."""
        return tuple(name for part in self._probabilities for name in part.names)

    @property
    def _reserved(self) -> tuple[str, ...]:
        """The names for which a parameter of the family takes the prefix ``"component."``."""
        extra = () if self.latent_design is None else self.own
        return (*self.probability_names, *extra)

    def of_family(self, params: Params) -> Params:
        """Select the family's parameters from ``params``, under the family's own names."""
        entries = {
            name.removeprefix(_PREFIX) if self._is_taken(name) else name: value
            for name, value in params.items()
            if name not in self._reserved
        }
        return family_parameters.from_dict(entries)

    def from_family(self, params: Params) -> Params:
        """Rename the family's ``params`` to the names that they have in this model."""
        return {
            _PREFIX + name if self._is_taken(name) else name: value
            for name, value in family_parameters.to_dict(params).items()
        }

    def _is_taken(self, name: str) -> bool:
        """Whether ``name``, without its prefixes, is or lies in one of the model's own names."""
        return family_parameters.is_within(name.replace(_PREFIX, ""), self._reserved)

    # The prior.

    def log_prior(self, params: Params) -> Scalar:
        own = sum(part.log_prior(params) for part in self._probabilities)
        return own + self.family.total_log_prior(self.of_family(params))

    # Reading data.

    def read(self, data: DataLike) -> tuple[Table, Rows]:
        """Validate ``data``.

        Returns:
            The values as a table with the training data's order of columns, and the weights,
            labels and covariates as rows that have no values yet.
        """
        raise NotImplementedError

    def rows(self, data: DataLike) -> Any:
        """The data in the form that the family's Q and M-step take."""
        return self.prepare(data)

    def align(self, table: Table, covariates: DataLike) -> Table:
        """Put ``table``'s columns in the training order, and check that ``covariates`` suit."""
        if (covariates is not None) != self.family.takes_covariates:
            needs = "needs" if self.family.takes_covariates else "takes no"
            raise DataError(f"{self.family!r} {needs} em.Data(values, covariates=...).")
        if self._product and table.names:
            self._product.check_names(table)
        return table.aligned(self.columns, self._used_columns)

    def as_given(self, values: HostArray, data: DataLike) -> HostArray:
        """Put the columns of ``values (n, d)`` back in the order that ``data`` has them."""
        return as_given(values, data, self.columns, self._used_columns)

    @property
    def _product(self) -> Product | None:
        """The innermost family if it is a `Product`, which may read only some of the columns."""
        if isinstance(self.family, ComponentModel):
            return self.family._product
        return self.family if isinstance(self.family, Product) else None

    @property
    def _used_columns(self) -> tuple[int, ...] | None:
        """The positions in the training data of the columns that a bound `Product` reads."""
        placement = self._product and self._product.placement
        return placement.positions if placement else None

    def summarize(self, data: DataLike) -> tuple[DataSummary, Stats]:
        table, rows = self.read(data)
        survey = self.family.survey(table, rows)
        covariates = self.covariate_table(data, rows)
        used = self._product.locate_columns(table) if self._product else None
        latent = self.covariate_table(data, rows, "latent_covariates")
        return DataSummary.of(table, rows, self.n_components, covariates, used, latent), survey

    def adapt(self, summary: tuple[DataSummary, Stats]) -> Self:
        data_summary, survey = summary
        n, d = data_summary.n_rows, data_summary.n_columns
        if n < d and (n < 2 * self.n_components or (n <= _FEW_ROWS and d >= _MANY_COLUMNS)):
            raise DataError(
                f"data has shape {(n, d)}: {n} observations of {d} values each, too few to fit. "
                f"Rows are observations; if {(d, n)} was meant, transpose it."
            )
        self.check_size(data_summary)
        family = self.family.tailor(survey, self.n_components)
        covariates, latent = data_summary.covariates, data_summary.latent_covariates
        warn_of_findings(data_summary.screening, covariates, latent)
        design = None
        if (columns := data_summary.latent_columns) is not None:
            names = tuple(f"{name} of the latent_covariates" for name in columns.names)
            columns.replace(names=names).check()
            design = Design.of(columns)
        return self._with_design(design).replace(
            family=family,
            columns=data_summary.names,
            covariate_names=covariates and covariates.names,
            latent_covariate_names=latent and latent.names,
        )

    def check_size(self, data_summary: DataSummary) -> None:
        """Raise a ``DataError`` if the data has too few distinct rows for the components."""
        found = data_summary.n_rows if data_summary.distinct is None else len(data_summary.distinct)
        if found < self.n_components:
            raise DataError(
                f"data has {found} distinct row{'s' * (found != 1)}, fewer than "
                f"n_components={self.n_components}. Use fewer components."
            )

    # Starts.

    def _example_params(self, data: Prepared) -> Params:
        if not is_built_in(self) or isinstance(self.family, ComponentModel):
            return super()._example_params(data)
        # Most of the time of tracing `init` goes into clustering, on which no shape depends.
        rows, k = self.rows(data), self.n_components
        components = self.family.start(jax.random.key(0), rows, jnp.ones((k, len(rows.weights))))
        return self._own_like() | self.from_family(components)

    def _own_like(self) -> dict[str, np.ndarray]:
        """Make arrays with the shapes of the model's own parameters."""
        return {name: like for part in self._probabilities for name, like in part.like().items()}

    def check_strategy(self, strategy: str, data: DataLike) -> None:
        if strategy == "spectral":
            check_spectral(self, data)

    # Using a fit.

    @entry_point
    def log_likelihood(self, params: Params, data: DataLike) -> Scalar:
        """Compute the log-likelihood of any data.

        Args:
            params: all the parameters, such as ``result.params``.
            data: data in any form that `emjax.fit` takes, other than a stream.

        Returns:
            The total in nats, with all constants included.
        """
        data = self.prepare(data)
        return super(ComponentModel, self._suited_to(params, data)).log_likelihood(params, data)

    def read_arguments(self, params: Params, data: DataLike) -> tuple[Self, Params, Prepared]:
        """Validate the arguments of a method such as ``predict``, and ready them for compiling."""
        data = self.prepare(data)
        return read_arguments(self._suited_to(params, data), params, data)

    def read_sample_arguments(
        self, params: Params, n: int, inputs: Data
    ) -> tuple[Self, Params, Rows]:
        """Validate the arguments of ``sample``, of which ``inputs`` holds the covariates.

        Returns:
            The model, the parameters, and ``n`` rows that hold the covariates but no values, all
            ready for compiled code.
        """
        if (inputs.covariates is not None) != self.family.takes_covariates:
            needs = "needs" if self.family.takes_covariates else "takes no"
            raise DataError(f"To sample, {self.family!r} {needs} covariates.")
        inputs = self.match_covariates(inputs)
        rows = read_rows(inputs, whole_number("n", n), takes_latent_covariates=True)
        model = self._suited_to(params, rows)
        return for_device(model), model._read_without_values(params, rows), to_device(rows)

    def _read_without_values(self, params: Params, rows: Rows) -> Params:
        """Validate ``params`` against ``rows`` that have no values."""
        # A user may leave out axes of length 1. There is no data to tell the number of columns, so
        # see whether the parameters can be read as those of a single column.
        with contextlib.suppress(ValueError):
            params = read_params(self, params, self.one_column(rows))
        k = self.n_components
        given = parameters.as_dict(params)
        like = self._own_like()
        for name in like.keys() - given.keys():
            raise ValueError(f"params lacks {name}.")
        own = {name: given[name] for name in like}
        own = parameters.read_values("params", own, like, self.constraints)
        components = family_parameters.read_components(
            self, self.one_column(rows), self.of_family(given), k, self.family.shared
        )
        return as_floats(own) | self.from_family(components)

    def one_column(self, rows: Rows) -> Any:
        """Give ``rows`` one column of zeros, as prepared data from which to infer shapes."""
        return rows.holding(np.zeros((len(rows.weights), 1), numerics.float_dtype()))

    def draw_rows(
        self, params: Params, key: Key, components: Array, covariates: Array | None
    ) -> Array:
        """Draw the values ``(n, d)``, taking row i from the component ``components[i]``."""
        family, params = self.family, self.of_family(params)

        def draw(key: Key, component: Array, covariates: Array | None) -> Array:
            one = family.pick(params, component)
            return family.draw(one, key, **family.with_covariates(covariates))

        inputs = jax.random.split(key, len(components)), components, covariates
        # Each row of a batch gets its own copy of its component's parameters.
        width = sum(value.size for value in jax.tree.leaves(params)) // self.n_components
        return jax.lax.map(lambda row: draw(*row), inputs, batch_size=chunk_rows(max(width, 1)))

    def fill_rows(self, params: Params, rows: Rows, posterior: Array) -> Array:
        """The values ``(n, d)`` with missing cells filled in, given the ``posterior (k, n)``."""
        if rows.missing is False:
            return rows.values
        # A row that no component can produce has a posterior of zeros. Use the components' overall
        # shares for that row, or its missing cells would be filled with zeros.
        posterior = jnp.where(posterior.any(axis=0), posterior, self.shares(params)[:, None])
        guesses = self.family.fill(self.of_family(params), rows, posterior)
        return jnp.where(jnp.isnan(rows.values), guesses, rows.values)

    # Checking a fit, and ordering its components.

    def shares(self, params: Params) -> Array:
        """Estimate each component's share of the rows, ``(k,)``, from ``params`` alone."""
        raise NotImplementedError

    def n_parameters(self, params: Params, fixed: Fixed | None = None) -> Any:
        own = {name: params[name] for name in self.own}
        family = self.family.n_free(self.of_family(params), self.of_family(fixed or {}))
        return parameters.count_free(own, fixed, self.constraints) + family

    def component_flaws(self, params: Params, counts: Array, fixed: Fixed) -> dict[Flaw, Array]:
        """Find empty and collapsed components, given their expected row ``counts (k,)``."""
        return merge_flaws(
            {EMPTY: is_empty(counts).any()},
            {} if self.prior is None else {NO_MODE: self.log_prior(params) == jnp.inf},
            self.family.collapses(self.of_family(params), counts, self.of_family(fixed)),
        )

    def family_runaways(self, params: Params, rows: Rows, fixed: Fixed) -> dict[Flaw, Array]:
        """Find estimates of the family's parameters that are diverging to infinity."""
        return self.family.runaways(self.of_family(params), rows, self.of_family(fixed))

    def rounding(self, params: Params, data: DataLike) -> Scalar:
        own = self._probabilities[-1].rounding(params, self.rows(data))
        return self.n_observations(data) * self.mean_rounding(params) + own

    def mean_rounding(self, params: Params) -> Scalar:
        """The rounding error of an average row's log density, beyond that of an ordinary sum."""
        return (self.shares(params) * self.family.row_rounding(self.of_family(params))).sum()

    def permute(self, params: Params, order: Array) -> Params:
        """Relabel the components, which leaves the distribution unchanged.

        Args:
            params: the parameters, as arrays.
            order: ``(k,)``, a permutation.

        Returns:
            The parameters with the old component ``order[j]`` in place ``j``.
        """
        own = {n: v for part in self._probabilities for n, v in part.permute(params, order).items()}
        return own | self.from_family(self.family.pick(self.of_family(params), order))

    def canonical(self, params: Params, data: DataLike) -> Params:
        # Labels in the data name the components, which must then keep their order.
        return params if self.rows(data).labels is not None else self.in_order(params)

    def in_order(self, params: Params) -> Params:
        """Sort the components by location. In a nested model, sort the inner ones first."""
        family = self.family
        components = self.of_family(params)
        if isinstance(family, ComponentModel):
            components = jax.vmap(family.in_order)(components)
            params = params | self.from_family(components)
        locations = family._locations(components) if family.exchangeable else None
        # Components with different priors are not interchangeable, so they keep their order.
        if locations is None or not probabilities.is_symmetric(self.prior):
            return params
        # NaN sorts last, which keeps any idle components at the end.
        is_active = np.arange(self.n_components) < self._n_active
        return self.permute(params, jnp.argsort(jnp.where(is_active, locations, jnp.nan)))

    def shortcut(self) -> Self | None:
        family = self.family.shortcut()
        return None if family is None else self.replace(family=family)


def is_empty(counts: Array) -> Array:
    """Mark the components that are empty, given their expected row ``counts (k,)``."""
    return counts < _EMPTY_COUNT


def restrict_to_labels(logs: Array, rows: Rows) -> Array:
    """Set ``logs (k, n)`` to -inf wherever a row is labelled as another component."""
    if rows.labels is None:
        return logs
    allowed = (rows.labels < 0) | (rows.labels == jnp.arange(len(logs))[:, None])
    return jnp.where(allowed, logs, -jnp.inf)


def most_probable(posterior: Array) -> Array:
    """The label of each row of ``posterior (n, k)``; -1 where no component can produce the row."""

    def labels(posterior: Array) -> Array:
        possible = (posterior > 0).any(axis=-1)
        return numerics.namespace(posterior).where(possible, posterior.argmax(axis=-1), -1)

    return without_compiling(labels, posterior)


def merge_flaws(*findings: dict[Flaw, Array]) -> dict[Flaw, Array]:
    """Combine several results of ``flaws``: a flaw is present if any entry of any says so."""
    flaws: dict[Flaw, Array] = {}
    for finding in findings:
        for flaw, found in finding.items():
            flaws[flaw] = flaws.get(flaw, False) | found.any()
    return flaws
