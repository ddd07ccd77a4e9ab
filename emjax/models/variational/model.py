"""Variational Bayes, as EM on the parameters of a posterior."""

from collections import Counter
from typing import Any, Self

import jax.numpy as jnp

from emjax import priors
from emjax.core import parameters
from emjax.core.data.containers import Data, Rows
from emjax.core.data.table import Table
from emjax.core.errors import DataError, one_data_warning
from emjax.core.family import Family, Kernel
from emjax.core.model import Model, as_floats, read_arguments
from emjax.core.module import for_device
from emjax.core.numerics import linalg
from emjax.core.protocols import supported
from emjax.core.runtime.compilation import jit
from emjax.core.runtime.settings import entry_point
from emjax.core.types import Array, DataLike, Fixed, HostArray, Key, KeyLike, Params, Scalar, Stats
from emjax.families.gaussian.family import Gaussian
from emjax.models.common.arguments import refuse_extras
from emjax.models.common.components import ComponentModel, Temperature
from emjax.models.variational import conjugates
from emjax.models.variational.conjugates import Conjugate


class Variational(Model):
    """A conjugate mixture or hidden Markov model, with a posterior q(θ) q(z) in place of a point.

    The objective is the evidence lower bound, all constants included:

        log Σ_z exp E_q[log p(x, z | θ)] - KL(q(θ) ‖ p(θ)).

    The first term is the wrapped model's E-step at the expected log parameters. A fit reports it
    as ``log_likelihood``, although it is the likelihood of no single θ; compare fits by
    ``objective``. The M-step adds the expected statistics to the prior. Components that the data
    does not need fall back to the prior, with a weight near zero.

    The parameters are the posterior's, named after the arguments of the priors. Where two would
    share a name, each takes its parameter's as a prefix, as in ``"transition.concentration"``.

    Args:
        model: a `Mixture` or `HMM` of `Gaussian`, `Poisson`, `Exponential`, `Bernoulli`,
            `Categorical` or `Multinomial`. Where it has no prior it gets a weak one, which
            ``result.model.model`` shows.

    Example:
        Of six components, the data needs only two.

        >>> import emjax as em
        >>> model = em.Variational(em.Mixture(em.Gaussian(), 6))
        >>> result = em.fit(model, em.datasets.load("faithful"), restarts=4)
        >>> weights = result.model.point(result.params)["weights"]
        >>> int((weights > 0.01).sum())
        2

    References:
        Attias (1999). Inferring parameters and structure of latent variable models by variational
        Bayes. Uncertainty in Artificial Intelligence.

        Blei and Jordan (2006). Variational inference for Dirichlet process mixtures. Bayesian
        Analysis.
    """

    additive = True

    def __init__(self, model: Model) -> None:
        if not isinstance(model, ComponentModel) or not isinstance(
            model.family, conjugates.FAMILIES
        ):
            names = ", ".join(family.__name__ for family in conjugates.FAMILIES)
            raise TypeError(
                f"Variational takes a Mixture or an HMM of a conjugate family ({names}), "
                f"not {model!r}."
            )
        if not model.monotone:
            raise ValueError("Variational takes no ridge. The prior's scale does that job.")
        if isinstance(model.family, Gaussian) and model.family.structure is not None:
            raise ValueError(
                f"Variational has no posterior for the covariance {model.family.covariance!r}. "
                'Use "full", "tied", "diag" or "spherical", or fit the model itself with a prior.'
            )
        if model.prior is None:
            model = model.replace(prior=priors.Dirichlet(1 / model.n_components))
        self.model: Any = model

    @property
    def strategies(self) -> tuple[str, ...]:
        return self.model.strategies

    @property
    def constraints(self) -> dict[str, Any]:
        return self._join([factor.constraints for factor in self._factors()])

    # The E-step, Q and the M-step.

    def e_step(
        self, params: Params, data: DataLike, *, temperature: Temperature = None
    ) -> tuple[Stats, Scalar]:
        model, surrogate = self._surrogate_model(*_surrogate(for_device(self), params))
        return model.e_step(surrogate, data, temperature=temperature)

    def q(self, params: Params, stats: Stats, data: DataLike) -> Scalar:
        # Up to a constant, the bound at a given q(z) is minus the divergence from the best q(θ).
        return -self.log_prior(params) - self._divergence(params, self._update(stats))

    # The closed form is wrong if part of the posterior is fixed. Leaving out the argument ``fixed``
    # makes such a fit use gradient ascent instead.
    def m_step(self, params: Params, stats: Stats, data: DataLike) -> Params:  # type: ignore[override]
        return self._update(stats)

    def log_prior(self, params: Params) -> Scalar:
        """-KL(q(θ) ‖ p(θ)), which takes the place of a log prior in the objective."""
        prior = self._join([factor.at_prior(values) for factor, values in self._split(params)])
        return -self._divergence(params, prior)

    # Starts.

    def init(
        self,
        key: Key,
        data: DataLike,
        *,
        strategy: str | None = None,
        given: Fixed | None = None,
        restart: Array | None = None,
    ) -> Params:
        # Update the prior with the statistics of one of the wrapped model's starts. Of the given
        # values, only a mean has the same meaning for that model.
        centres = {name: value for name, value in (given or {}).items() if name == "mean"}
        options = {"strategy": strategy, "given": centres, "restart": restart}
        start = as_floats(self.model.init(key, data, **supported(self.model.init, options)))
        return self._update(self.model.e_step(start, data)[0])

    # Using a fit.

    @entry_point
    def point(self, params: Params) -> Params:
        """Summarise the posterior by a point estimate.

        Args:
            params: the posterior's parameters, such as ``result.params``.

        Returns:
            The wrapped model's parameters at their posterior means. A Gaussian's ``cov`` is the
            inverse of its mean precision.
        """
        params = parameters.as_dict(params)
        if set(params) != set(self.constraints):
            raise ValueError(
                f"params must hold {', '.join(self.constraints)}, not {', '.join(params)}."
            )
        points = [factor.point(values) for factor, values in self._split(as_floats(params))]
        return {name: value for point in points for name, value in point.items()}

    @entry_point
    @one_data_warning()
    def posterior(self, params: Params, data: DataLike) -> Any:
        """Compute q(z), the probability of each component or state.

        Args:
            params: the posterior's parameters, such as ``result.params``.
            data: in any form that the wrapped model takes.

        Returns:
            The probabilities, arranged as the wrapped model's ``posterior`` arranges them.
        """
        model, surrogate = self._read_surrogate_model(params, data)
        return model.posterior(surrogate, data)

    @entry_point
    @one_data_warning()
    def predict(self, params: Params, data: DataLike) -> Any:
        """Find each row's most probable component, or the most probable path, under q(z).

        Args:
            params: the posterior's parameters, such as ``result.params``.
            data: in any form that the wrapped model takes.

        Returns:
            The labels, arranged as the wrapped model's ``predict`` arranges them.
        """
        model, surrogate = self._read_surrogate_model(params, data)
        return model.predict(surrogate, data)

    @entry_point
    @one_data_warning()
    def pointwise_log_likelihood(self, params: Params, data: DataLike) -> Array:
        """Compute each row's or each sequence's term of ``log_likelihood``.

        That term is log Σ_z exp E_q[log p(x, z | θ)], a lower bound on the log of the posterior
        predictive density.

        Args:
            params: the posterior's parameters, such as ``result.params``.
            data: in any form that the wrapped model takes. Weights are ignored.

        Returns:
            One value in nats for each row of a mixture, or for each sequence of an HMM.
        """
        model, surrogate = self._read_surrogate_model(params, data)
        return model.pointwise_log_likelihood(surrogate, data)

    @entry_point
    def impute(self, params: Params, data: DataLike) -> Any:
        """Fill in each missing cell, using the `point` estimate.

        Args:
            params: the posterior's parameters, such as ``result.params``.
            data: in any form that the wrapped model takes.

        Returns:
            The completed values, arranged as ``data`` was.
        """
        return self.model.impute(self.point(params), data)

    @entry_point
    def sample(
        self,
        params: Params,
        key: KeyLike,
        n: int,
        *,
        covariates: DataLike = None,
        lengths: DataLike = None,
    ) -> Any:
        """Draw random rows from the wrapped model at the `point` estimate.

        Args:
            params: the posterior's parameters, such as ``result.params``.
            key: a seed or a JAX key.
            n: the number of rows or steps.
            covariates: must be None, since no conjugate family is a regression.
            lengths: for an HMM, the sequences' lengths, which add up to ``n``.

        Returns:
            The values ``(n, d)``.
        """
        return self.model.sample(self.point(params), key, n, covariates=covariates, lengths=lengths)

    # Hooks, most of which pass the call on to the wrapped model.

    def summarize(self, data: DataLike) -> Stats:
        return self.model.summarize(self._checked(data))

    def adapt(self, summary: Stats) -> Self:
        family = conjugates.with_default_prior(self.model.family, summary[1])
        return self.replace(model=self.model.replace(family=family).adapt(summary))

    def prepare(self, data: DataLike) -> Any:
        data = self.model.prepare(self._checked(data))
        if not self._factors()[-1].allows_missing and self.model.rows(data).missing:
            raise DataError(
                f"data has missing cells, for which {self.model.family!r} has no conjugate "
                "posterior. Drop those rows, or fit the model without Variational."
            )
        return data

    def _checked(self, data: DataLike) -> DataLike:
        """Refuse the fields of ``data`` that only the wrapped model could use."""
        if isinstance(data, Data):
            refuse_extras(self, latent_covariates=data.latent_covariates, groups=data.groups)
        return data

    def divisible(self, shape: tuple[int, ...]) -> bool:
        return self.model.divisible(shape)

    def widen(self, data: DataLike, like: DataLike) -> Any:
        return self.model.widen(data, like)

    def _padded_shapes(self, data: DataLike) -> Any:
        return self.model._padded_shapes(data)

    def reweight(self, data: DataLike, factors: Array) -> Any:
        return self.model.reweight(data, factors)

    def n_observations(self, data: DataLike) -> Any:
        return self.model.n_observations(data)

    def n_parameters(self, params: Params, fixed: Fixed | None = None) -> Any:
        return self.model.n_parameters(self.point(params))

    def canonical(self, params: Params, data: DataLike) -> Params:
        split = self._split(params)
        exchangeable = all(factor.is_exchangeable(values) for factor, values in split)
        if not exchangeable or self.model.rows(data).labels is not None:
            return params
        location = self.point(params)[self.model.family.location]
        order = jnp.argsort(location.reshape(self.model.n_components, -1)[:, 0])
        return self._join([factor.permute(values, order) for factor, values in split])

    def shortcut(self) -> Self | None:
        model = self.model.shortcut()
        return None if model is None else self.replace(model=model)

    def rounding(self, params: Params, data: DataLike) -> Scalar:
        return self.model.rounding(self.point(params), data)

    # The posterior's factors, and how their arrays are named among the parameters.

    def _factors(self) -> list[Conjugate]:
        """The factors of q(θ): those of the model's own probabilities, and last the family's."""
        return [*conjugates.own_factors(self.model), conjugates.family_factor(self.model.family)]

    def _names(self) -> list[dict[str, str]]:
        """For each factor, a map from its arrays' names to their names among the parameters."""
        uses = Counter(name for factor in self._factors() for name in factor.constraints)
        return [
            {
                name: f"{factor.name}.{name}" if uses[name] > 1 else name
                for name in factor.constraints
            }
            for factor in self._factors()
        ]

    def _join(self, pieces: list[Params]) -> Params:
        """Combine one dict for each factor into one dict of parameters."""
        pairs = zip(self._names(), pieces, strict=True)
        return {full: piece[name] for names, piece in pairs for name, full in names.items()}

    def _split(self, params: Params) -> list[tuple[Conjugate, Params]]:
        """Pair each factor with its own arrays from ``params``; the inverse of `_join`."""
        pieces = [{name: params[full] for name, full in names.items()} for names in self._names()]
        return list(zip(self._factors(), pieces, strict=True))

    def _update(self, stats: Stats) -> Params:
        """The best q(θ), given the expected statistics."""
        if self.model.family.prior is None:
            raise ValueError(
                "The default prior is scaled to the data, which the model has not seen. Use "
                "result.model or model.bind(data), or give the family a prior."
            )
        return self._join(
            [factor.update(s) for factor, s in zip(self._factors(), stats, strict=True)]
        )

    def _divergence(self, params: Params, other: Params) -> Scalar:
        """KL(params ‖ other), which is the sum over the factors."""
        pairs = zip(self._split(params), self._split(other), strict=True)
        terms = [factor.divergence(ours, theirs) for (factor, ours), (_, theirs) in pairs]
        return jnp.stack(terms).sum()

    def _surrogate_model(self, surrogate: Params, shift: Array) -> tuple[Any, Params]:
        """Make a model and parameters whose log joint is the expected log joint under q(θ)."""
        family = _ShiftedFamily(self.model.family, self._factors()[-1], shift)
        return self.model.replace(family=family), surrogate

    def _read_surrogate_model(self, params: Params, data: DataLike) -> tuple[Any, Params]:
        """Validate a user's arguments, and return `_surrogate_model` at ``params``."""
        model, params, _ = read_arguments(self, params, data)
        return self._surrogate_model(*_surrogate(model, params))


class _ShiftedFamily(Family):
    """``family`` with the ``shift`` of `Conjugate.surrogate` added to its log densities.

    At the surrogate parameters, these are the expected log densities under q(θ). The class serves
    only the E-step, so it has no M-step.
    """

    has_own_checks = True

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

    def encode(self, table: Table) -> HostArray:
        return self.family.encode(table)

    def decode(self, values: Array) -> HostArray:
        return self.family.decode(values)

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        return self.family.start(key, rows, responsibilities)


@jit
def _surrogate(model: Variational, params: Params) -> tuple[Params, Array]:
    """The surrogate parameters of all the factors, and the family's shift."""
    found = [factor.surrogate(values) for factor, values in model._split(params)]
    surrogates = {name: value for piece, _ in found for name, value in piece.items()}
    _, shift = found[-1]
    assert shift is not None  # The last factor is the family's.
    return surrogates, shift
