"""A model that is defined by its log joint density alone."""

from collections.abc import Callable, Mapping
from typing import Any, Self, cast

import jax
import jax.numpy as jnp

from emjax.constraints import Constraint
from emjax.core import numerics
from emjax.core.data.containers import Data, as_arrays, as_data, read_rows, to_device
from emjax.core.data.names import match_frames, matched_names
from emjax.core.data.screening import Screening, warn_of_findings
from emjax.core.data.table import Table
from emjax.core.errors import DataError, Flaw
from emjax.core.model import as_floats, read_arguments
from emjax.core.protocols import accepts
from emjax.core.runtime.compilation import jit
from emjax.core.runtime.settings import entry_point
from emjax.core.types import Array, DataLike, Fixed, Key, Params, PyTree, Scalar, Stats
from emjax.models.common.arguments import CovariateModel
from emjax.models.latent.continuous import MonteCarlo, Posterior
from emjax.models.latent.variable import Discrete, LogJoint, Variable

SINGULARITY = Flaw(
    "the density has shrunk to a spike on some rows",
    "Use fewer values of the latent, or keep scales away from zero with constraints.interval",
)

# The test for a singularity moves each value by this many rounding errors. A density that notices
# so small a move has a width that the working precision cannot resolve.
_SHIFT_ULPS = 8

#: What `Latent.summarize` finds in the values and in the covariates; None where there is no table.
_Screenings = tuple[Screening | None, Screening | None]


@jax.tree_util.register_pytree_node_class
class Observations(Data):
    """The prepared data of `Latent`. It is validated, and always has ``weights``.

    Attributes:
        values_only: true if the user passed the values alone, and not a `Data`. The user's ``init``
            then receives the values alone too.
    """

    def __init__(self, values: PyTree, *, values_only: bool, **fields: DataLike) -> None:
        super().__init__(values, **fields)
        self.values_only = values_only


class Latent(CovariateModel):
    """A model that is defined by log p(x, z), where each row x has its own latent variable z.

    You write the density, and emjax derives the steps. The E-step finds the posterior p(z | xᵢ) of
    each row. The M-step raises

        Q(θ) = Σᵢ E[log p(xᵢ, z; θ) | xᵢ]

    by gradient ascent that never accepts a lower value.

    Args:
        log_joint: a function ``(params, x, z)`` that returns the log density of one row ``x`` and
            one value ``z``. A row of ``(n,)`` data has shape ``(1,)``. For a regression, give the
            function an argument ``covariates`` too.
        latent: the kind of latent variable. With `Discrete`, ``z`` is an integer. With `Quadrature`
            or `MonteCarlo`, ``z`` has shape ``(dim,)``, and the density must be positive at z = 0,
            where the search for the posterior mode starts.
        init: a function ``(key, data)`` that returns random starting parameters. ``data`` has the
            structure that was passed to `fit`, converted to arrays.
        constraints: maps a parameter's name to one of `emjax.constraints`. Parameters that are not
            listed may be any real numbers.

    Attributes:
        columns: the names of the training data's columns, if it was a data frame.

    Example:
        A mixture of two normal distributions with a common scale, for the geyser's waiting times:

        >>> import emjax as em
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from jax.scipy.stats import norm
        >>> def log_joint(params, x, z):
        ...     log_density = norm.logpdf(x, params["mean"][z], params["scale"])
        ...     return jnp.log(params["weights"][z]) + log_density
        >>> def init(key, data):
        ...     mean = data.mean() + data.std() * jax.random.normal(key, (2,))
        ...     return {"weights": jnp.ones(2) / 2, "mean": mean, "scale": data.std() / 2}
        >>> constraints = {"weights": em.constraints.simplex, "scale": em.constraints.positive}
        >>> model = em.Latent(log_joint, em.Discrete(2), init, constraints)
        >>> result = em.fit(model, em.datasets.load("faithful")[:, 1], restarts=4)
        >>> sorted(round(mean) for mean in result.params["mean"].tolist())
        [55, 80]

    References:
        Dempster, Laird and Rubin (1977). Maximum likelihood from incomplete data via the EM
        algorithm. Journal of the Royal Statistical Society B 39.
    """

    independent_rows = True
    host_only = ("columns", "covariate_names")
    columns = cast(Any, None)

    def __init__(
        self,
        log_joint: Callable[..., Scalar],
        latent: Variable,
        init: Callable[[Key, DataLike], Params],
        constraints: Mapping[str, Constraint] | None = None,
    ) -> None:
        for name, function in (("log_joint(params, x, z)", log_joint), ("init(key, data)", init)):
            if not callable(function):
                raise TypeError(f"{name} must be a function, not {function!r}.")
        if not isinstance(latent, Variable):
            raise TypeError(
                "latent must be em.Discrete(k), em.Quadrature(dim) or em.MonteCarlo(dim), not "
                f"{latent!r}."
            )
        for name, constraint in (constraints or {}).items():
            if not isinstance(constraint, Constraint):
                raise TypeError(
                    f"constraints[{name!r}] must be one of em.constraints, not {constraint!r}."
                )
        self.log_joint = log_joint
        self.latent = latent
        self.draw_start = init
        self.constraints = dict(constraints or {})

    @property
    def monotone(self) -> bool:
        # The integration points of a continuous latent move with the parameters. The error of the
        # integral then changes between steps, and the computed likelihood may fall.
        return self.latent.exact

    @property
    def sampled(self) -> bool:
        return self.latent.sampled

    @property
    def default_restarts(self) -> int:
        return self.latent.default_restarts

    # The steps. The M-step is the default one, gradient ascent on Q.

    def init(self, key: Key, data: DataLike) -> Params:
        rows = self.prepare(data)
        return self.draw_start(key, rows.values if rows.values_only else rows)

    def e_step(
        self, params: Params, data: DataLike, *, temperature: Scalar | float | None = None
    ) -> tuple[Stats, Scalar]:
        rows = self.prepare(data)
        if temperature is None:
            posterior, log_likelihoods = self.latent.infer(self._joint(params), rows)
        elif isinstance(self.latent, Discrete):
            log_joints = self.latent.table(self._joint(params), rows)
            posterior, log_likelihoods = numerics.softmax(log_joints, temperature)
        else:
            raise ValueError(f"This method needs a Discrete latent, not {self.latent!r}.")
        return posterior, numerics.weigh(rows.weights, log_likelihoods).sum()

    def sampled_e_step(
        self, params: Params, data: Observations, key: Key, effort: Scalar | float
    ) -> tuple[Stats, Scalar, Scalar]:
        latent = cast(MonteCarlo, self.latent)  # This hook is called only if `sampled` is true.
        posterior, log_likelihoods, variances = latent.draw(self._joint(params), data, key, effort)
        standard_error = jnp.sqrt((data.weights**2 * variances).sum())
        return posterior, numerics.weigh(data.weights, log_likelihoods).sum(), standard_error

    def q(self, params: Params, stats: Stats, data: DataLike) -> Scalar:
        return self.latent.expect(self._joint(params), stats, self.prepare(data))

    def _joint(self, params: Params) -> LogJoint:
        """Fill in the parameters of the user's ``log_joint``, and check what it returns."""

        def joint(row: PyTree, z: Array) -> Scalar:
            x, covariates = row
            x = jnp.atleast_1d(x) if isinstance(x, jax.Array) else x
            extra = {} if covariates is None else {"covariates": covariates}
            value = self.log_joint(params, x, z, **extra)
            if jnp.size(value) != 1:
                raise TypeError(
                    "log_joint must return one number for one row and one value of the latent, "
                    f"not shape {jnp.shape(value)}. Sum over the columns."
                )
            return as_floats(value).reshape(())

        return joint

    # The methods of `Enumerable`. They are properties that raise AttributeError for a continuous
    # latent variable, so that only a model with a `Discrete` one has them.

    @property
    def log_joints(self) -> Callable[[Params, DataLike], Array]:
        """With `Discrete`, a function ``(params, data)`` that returns log p(row, z), ``(n, k)``.

        It takes the parameters and the data in any form that `posterior` does.
        """
        self._discrete()
        return entry_point(lambda params, data: _log_joints(*read_arguments(self, params, data)))

    @property
    def statistics(self) -> Callable[[Params, Array, DataLike], Stats]:
        """With `Discrete`, a function ``(params, posterior, data)`` that returns statistics.

        They are what the E-step would return if it had found that ``posterior (n, k)``.
        """
        self._discrete()
        return lambda params, posterior, data: posterior.T

    def _discrete(self) -> Discrete:
        if not isinstance(self.latent, Discrete):
            raise AttributeError(f"The values of {self.latent!r} cannot be enumerated.")
        return self.latent

    # Using a fit.

    @entry_point
    def posterior(self, params: Params, data: DataLike) -> Array | Posterior:
        """Compute the posterior distribution of each row's latent variable.

        Args:
            params: the parameters, such as ``result.params``.
            data: ``n`` rows, in any form that `fit` takes.

        Returns:
            For a discrete latent variable, the probabilities ``(n, k)``. For a continuous one, a
            named tuple of ``mean (n, dim)`` and ``cov (n, dim, dim)``.
        """
        return _posterior(*read_arguments(self, params, data))

    @entry_point
    def predict(self, params: Params, data: DataLike) -> Array:
        """Estimate each row's latent variable.

        Args:
            params: the parameters, such as ``result.params``.
            data: ``n`` rows, in any form that `fit` takes.

        Returns:
            For a discrete latent variable, the most probable value ``(n,)``, or -1 for a row that
            no value can produce. For a continuous one, the posterior mean ``(n, dim)``.
        """
        return self.latent.point_estimate(self.posterior(params, data))

    @entry_point
    def pointwise_log_likelihood(self, params: Params, data: DataLike) -> Array:
        """Compute the log-likelihood of each row, for anomaly scores and cross-validation.

        Args:
            params: the parameters, such as ``result.params``.
            data: ``n`` rows, in any form that `fit` takes.

        Returns:
            log p(row) in nats, ``(n,)``, or log p(row, label) where a row has a label. The rows'
            weights are not applied: the weighted sum is `log_likelihood`.

        Example:
            If z ~ Normal(0, 1) and x ~ Normal(z, 1), then x ~ Normal(0, √2).

            >>> import emjax as em
            >>> from jax.scipy.stats import norm
            >>> def log_joint(params, x, z):
            ...     return norm.logpdf(z, params["mean"]) + norm.logpdf(x, z)
            >>> model = em.Latent(log_joint, em.Quadrature(1), lambda key, data: {"mean": 0.0})
            >>> values = model.pointwise_log_likelihood({"mean": 0.0}, [0.0, 2.0])
            >>> [round(value, 2) for value in values.tolist()]
            [-1.27, -2.27]
        """
        return _pointwise_log_likelihood(*read_arguments(self, params, data))

    @entry_point
    def sampling_error(self, params: Params, data: DataLike) -> Scalar:
        """Estimate the Monte Carlo error of ``log_likelihood(params, data)``.

        Args:
            params: the parameters, such as ``result.params``.
            data: rows, in any form that `fit` takes.

        Returns:
            The standard error in nats. It is zero unless the latent variable is `MonteCarlo`.
        """
        arguments = read_arguments(self, params, data)
        return _sampling_error(*arguments) if self.sampled else jnp.zeros(())

    # Reading the data.

    def summarize(self, data: DataLike) -> _Screenings:
        rows = self.prepare(data)
        tables = self._value_table(data, rows), self.covariate_table(data, rows)
        values, covariates = (
            Screening.of(table, rows.weights) if table else None for table in tables
        )
        return values, covariates

    def adapt(self, summary: _Screenings) -> Self:
        warn_of_findings(*summary)
        columns, covariate_names = (screening and screening.names for screening in summary)
        return self.replace(columns=columns, covariate_names=covariate_names)

    def _value_table(self, data: DataLike, rows: Observations) -> Table | None:
        """Return the values with their column names, or None if they are not a 1-D or 2-D array."""
        if getattr(rows.values, "ndim", None) not in (1, 2):
            return None
        names = matched_names(as_data(data).values, self.columns)
        table = Table(Table.read(rows.values).cells, names, "data")
        return table if names else table.aligned(self.columns)

    def prepare(self, data: DataLike) -> Observations:
        if isinstance(data, Observations):
            return data
        given = self.match_covariates(as_data(data))
        values = as_arrays(match_frames(given.values, self.columns, "data"))
        shapes = [leaf.shape for leaf in jax.tree.leaves(values)]
        if len({shape[:1] for shape in shapes}) != 1 or not shapes[0]:
            raise DataError(f"data has shapes {shapes}; expected one row an observation in each.")
        if (given.covariates is None) == accepts(self.log_joint, "covariates"):
            needs = "needs" if given.covariates is None else "takes no"
            raise DataError(f"log_joint {needs} em.Data(values, covariates=...).")
        n_labels = self.latent.k if isinstance(self.latent, Discrete) else None
        rows = read_rows(given, shapes[0][0], n_labels)
        fields = {name: getattr(rows, name) for name in ("weights", "labels", "covariates")}
        return to_device(Observations(values, values_only=not isinstance(data, Data), **fields))

    # Checking a fit.

    def flaws(self, params: Params, data: Observations, fixed: Fixed) -> dict[Flaw, Array]:
        if not isinstance(self.latent, Discrete):
            return {}
        # Detect a singularity, where the density has collapsed onto some rows. Shift each row by a
        # few rounding errors, and take the second derivative of its log density with respect to
        # that shift. It is near zero for a healthy density, and below -1 for a collapsed one.
        latent, joint = self.latent, self._joint(params)

        def log_densities(shift: Scalar) -> Array:
            values = jax.tree.map(lambda leaf: _shift_by_rounding(leaf, shift), data.values)
            # Evaluating each row at its own z would repeat the work on the parameters for each row.
            table = latent.table(joint, data.replace(values=values))
            return jnp.take_along_axis(table, table.argmax(axis=0, keepdims=True), axis=0)[0]

        def slopes(shift: Scalar) -> Array:
            return jax.jvp(log_densities, (shift,), (jnp.ones(()),))[1]

        curvatures = jax.jvp(slopes, (jnp.zeros(()),), (jnp.ones(()),))[1]
        is_singular = (curvatures < -1) & (curvatures > -jnp.inf) & (data.weights > 0)
        return {SINGULARITY: is_singular.any()}


def _shift_by_rounding(values: Array, shift: Scalar) -> Array:
    """Add ``shift`` times a few rounding errors to floating-point ``values``."""
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return values
    return values + shift * _SHIFT_ULPS * numerics.epsilon() * jnp.abs(values)


@jit
def _posterior(model: Latent, params: Params, rows: Observations) -> Array | Posterior:
    return model.latent.summarize(model.e_step(params, rows)[0])


@jit
def _log_joints(model: Latent, params: Params, rows: Observations) -> Array:
    return model._discrete().table(model._joint(params), rows).T


@jit
def _pointwise_log_likelihood(model: Latent, params: Params, rows: Observations) -> Array:
    return model.latent.infer(model._joint(params), rows)[1]


@jit
def _sampling_error(model: Latent, params: Params, rows: Observations) -> Scalar:
    return model.sampled_e_step(params, rows, jax.random.key(0), 1.0)[2]
