"""The linear-Gaussian state-space model."""

import numbers
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from emjax.core import numerics, parameters
from emjax.core.data.columns import Columns, check_width
from emjax.core.data.containers import Data, Rows, to_device
from emjax.core.data.packing import PackedSequences, SequenceModel, place
from emjax.core.data.padding import pad
from emjax.core.data.screening import Screening, warn_of_findings
from emjax.core.data.sequences import Sequences, first_steps, read_sequences
from emjax.core.errors import DataError, Flaw, whole_number
from emjax.core.model import read_arguments, read_key
from emjax.core.runtime.settings import entry_point
from emjax.core.types import Array, DataLike, Fixed, HostArray, Key, KeyLike, Params, Scalar
from emjax.models.common.arguments import CovariateModel, as_described, in_order, read_shaped
from emjax.models.state_space import degeneracy, prediction
from emjax.models.state_space.e_step import stable_path
from emjax.models.state_space.fast_path import fast_path
from emjax.models.state_space.kalman import Normal
from emjax.models.state_space.noise import BlockDiagonal
from emjax.models.state_space.prediction import Modes
from emjax.models.state_space.starts import draw_start
from emjax.models.state_space.statistics import Regressions, coefficient_names, coefficients

T = TypeVar("T")

# With fewer steps than this in all, the fast path would save less time in a fit than its larger
# program takes to compile.
_FEWEST_STEPS_FOR_FAST_PATH = 512
# The most missing cells in a step are rounded up to a multiple of this, so that similar data shares
# one program.
_MISSING_CELLS_UNIT = 4
# The parameter that multiplies each kind of input.
_COEFFICIENTS_OF = {"covariates": "observation_coef", "latent_covariates": "transition_coef"}


class SequenceSummary(NamedTuple):
    """What the model needs to know of its training data.

    Attributes:
        columns: the names and moments of the columns.
        screening: what is needed to warn of suspicious columns.
        inputs: the same of the covariates and of the latent covariates, or None where absent.
        n_sharing: the number of sequences that share a slot with another.
        n_lacking: ``(d + 1,)``, the number of steps that lack 0, 1, ..., d cells.
    """

    columns: Columns
    screening: Screening
    inputs: tuple[Screening | None, ...]
    n_sharing: int | HostArray
    n_lacking: HostArray


class StateSpace(CovariateModel, SequenceModel):
    """A hidden state with linear dynamics, seen through linear measurements with normal noise.

        x₁ ~ N(initial_mean, initial_cov)
        xₜ₊₁ = transition xₜ + wₜ,    wₜ ~ N(0, transition_cov)
        yₜ = observation xₜ + vₜ,     vₜ ~ N(0, observation_cov)

    The E-step is the Kalman filter and smoother. Q is the sum of three linear regressions, one for
    each line, and the M-step solves them. With a state of size ``s`` and ``d`` columns,
    ``transition`` is ``(s, s)`` and ``observation`` is ``(d, s)``.

    The data may hold known inputs. Its ``latent_covariates`` uₜ add ``transition_coef uₜ`` to the
    state as it enters step t, and its ``covariates`` zₜ add ``observation_coef zₜ`` to yₜ. These
    parameters are ``(s, p)`` and ``(d, p)`` for ``p`` inputs. An offset is a column of ones.

    Any change of the state's basis fits equally well, so single entries mean something only once
    ``fixed`` settles the basis. Likelihoods, forecasts and `modes` do not depend on it.

    For diagonal or block-diagonal noise, fix the other entries of a covariance at zero, as in
    ``fixed={"observation_cov": np.where(np.eye(d), np.nan, 0)}``.

    Args:
        state_dim: the size of the state.

    Example:
        A local level, which is a random walk seen through noise, for the flow of the Nile:

        >>> import emjax as em
        >>> flow = em.datasets.load("nile")[:, -1]
        >>> level = {"transition": 1, "observation": 1, "initial_mean": 0, "initial_cov": 1e7}
        >>> result = em.fit(em.StateSpace(1), flow, fixed=level)
        >>> round(float(result.params["observation_cov"][0, 0]), -3)
        15000.0

    References:
        Shumway and Stoffer (1982). An approach to time series smoothing and forecasting using the
        EM algorithm. Journal of Time Series Analysis 3.
    """

    additive = True
    default_restarts = 8
    variances_may_vanish = True
    host_only = ("columns", *CovariateModel.host_only)
    constraints = dict.fromkeys(
        ("transition_cov", "observation_cov", "initial_cov"), BlockDiagonal()
    )

    # If the training data is long but not `regular`, the most cells that a step with values lacks.
    most_missing: int | None = None

    def __init__(self, state_dim: int) -> None:
        self.state_dim = whole_number("state_dim", state_dim)
        # Whether the training data is long, complete, and has one sequence in each slot.
        self.regular = False
        # Whether this is the variant that takes the fast path, which `shortcut` makes.
        self.shares_gains = False
        self.columns: tuple[str, ...] | None = None

    # The start, the E-step, Q and the M-step.

    def init(self, key: Key, data: DataLike, *, given: Fixed | None = None) -> Params:
        packed, given = lax.stop_gradient((self.prepare(data), given or {}))
        return draw_start(key, packed, self.state_dim, given)

    def e_step(self, params: Params, data: DataLike) -> tuple[Regressions, Scalar]:
        packed = self.prepare(data)
        if not self.shares_gains:
            return stable_path(params, packed)
        return fast_path(params, packed, regular=self.regular, most_missing=self.most_missing or 0)

    def q(self, params: Params, stats: Regressions, data: DataLike) -> Scalar:
        return numerics.fused_sum(
            regression.log_density(coefficients(params, name), params[f"{name}_cov"])
            for name, regression in stats._asdict().items()
        )

    def m_step(
        self, params: Params, stats: Regressions, data: DataLike, *, fixed: Fixed | None = None
    ) -> Params:
        fixed = dict(fixed or {})
        given = {name: jnp.full_like(value, jnp.nan) for name, value in params.items()} | fixed
        new = {}
        for name, regression in stats._asdict().items():
            cov, parts = f"{name}_cov", coefficient_names(params, name)
            fixed_coefficients = coefficients(given, name) if fixed.keys() & parts else None
            best, new[cov] = regression.unwhitened().maximize(
                coefficients(params, name), params[cov], fixed_coefficients, fixed.get(cov)
            )
            blocks = best[:, : self.state_dim], best[:, self.state_dim :]
            for part, block in zip(parts, blocks, strict=False):
                new[part] = block.reshape(params[part].shape)
        return new

    # Using a fit.

    @entry_point
    def filter(self, params: Params, data: DataLike) -> Normal:
        """Find the distribution of the state at each step, given the observations so far.

        Args:
            params: the parameters, such as ``result.params``.
            data: one sequence ``(t, d)`` or several, with NaN for missing cells.

        Returns:
            ``mean (t, s)`` and ``cov (t, s, s)``, each arranged as the sequences were given.
        """
        sequences, steps = self._by_step(prediction.filter_states, params, data)
        return Normal(*map(sequences.arrange, steps))

    @entry_point
    def smooth(self, params: Params, data: DataLike) -> Normal:
        """Find the distribution of the state at each step, given its whole sequence.

        Args:
            params: the parameters, such as ``result.params``.
            data: one sequence ``(t, d)`` or several, with NaN for missing cells.

        Returns:
            ``mean (t, s)`` and ``cov (t, s, s)``, each arranged as the sequences were given.
        """
        sequences, steps = self._by_step(prediction.smooth_states, params, data)
        return Normal(*map(sequences.arrange, steps))

    def posterior(self, params: Params, data: DataLike) -> Normal:
        """Do the same as `smooth`, under the name that all models share.

        Args:
            params: the parameters, such as ``result.params``.
            data: one sequence ``(t, d)`` or several, with NaN for missing cells.

        Returns:
            ``mean (t, s)`` and ``cov (t, s, s)``, each arranged as the sequences were given.
        """
        return self.smooth(params, data)

    def predict(self, params: Params, data: DataLike) -> Array | list[Array]:
        """Find the most probable path of the state, which is the mean of `smooth`.

        Args:
            params: the parameters, such as ``result.params``.
            data: one sequence ``(t, d)`` or several, with NaN for missing cells.

        Returns:
            The states ``(t, s)``, arranged as the sequences were given.
        """
        return self.smooth(params, data).mean

    @entry_point
    def impute(self, params: Params, data: DataLike) -> Array | list[Array]:
        """Fill each missing cell with its mean given the whole sequence.

        Args:
            params: the parameters, such as ``result.params``.
            data: one sequence ``(t, d)`` or several, with NaN for missing cells.

        Returns:
            The filled values ``(t, d)``, arranged as the sequences were given.
        """
        sequences, steps = self._by_step(prediction.impute, params, data)
        return sequences.arrange(as_described(steps, data, self.columns))

    @entry_point
    def pointwise_log_likelihood(self, params: Params, data: DataLike) -> Array:
        """Compute the log-likelihood of each sequence, without its weight.

        Args:
            params: the parameters, such as ``result.params``.
            data: one sequence ``(t, d)`` or several, with NaN for missing cells.

        Returns:
            ``(b,)``, in nats, in the order in which the sequences were given.
        """
        sequences, totals = self._by_step(prediction.running_log_likelihoods, params, data)
        return to_device(sequences.at_ends(totals))

    @entry_point
    def forecast(
        self,
        params: Params,
        data: DataLike,
        steps: int = 1,
        *,
        covariates: DataLike = None,
        latent_covariates: DataLike = None,
    ) -> Normal:
        """Find the distribution of the observations that follow each sequence.

        Args:
            params: the parameters, such as ``result.params``.
            data: one sequence ``(t, d)`` or several, with NaN for missing cells.
            steps: how many steps to look ahead.
            covariates: those of the steps ahead, if the data has covariates: ``(steps, p)``, or
                ``(b, steps, p)`` or a list for several sequences.
            latent_covariates: the same of the latent covariates.

        Returns:
            ``mean (steps, d)`` and ``cov (steps, d, d)``, with a leading axis for several
            sequences.
        """
        steps = whole_number("steps", steps)
        sequences, filtered = self._by_step(prediction.filter_states, params, data)
        last, b = Normal(*map(sequences.at_ends, filtered)), len(sequences.lengths)
        is_single = sequences.form == "flat" and b == 1
        shape, params = (steps, 1) if is_single else (b, steps, 1), self._read_params(params)
        future = self._read_inputs(params, shape, covariates, latent_covariates, "the steps ahead")
        ahead = prediction.forecast(params, last, future)
        return Normal(*(part[0] for part in ahead)) if is_single else ahead

    @entry_point
    def sample(
        self,
        params: Params,
        key: KeyLike,
        n: int,
        *,
        covariates: DataLike = None,
        lengths: ArrayLike | None = None,
        latent_covariates: DataLike = None,
    ) -> Array:
        """Draw one random sequence, or several end to end.

        Args:
            params: the parameters, such as ``result.params``.
            key: a seed or a JAX key.
            n: how many steps to draw in all.
            covariates: ``(n, p)``, if the parameters have an ``observation_coef``.
            lengths: the lengths of the sequences, which add up to ``n``; None for one sequence.
            latent_covariates: ``(n, p)``, if the parameters have a ``transition_coef``.

        Returns:
            The observations, ``(n, d)``.
        """
        n, params = whole_number("n", n), self._read_params(params)
        rows = self._read_inputs(params, (n, 1), covariates, latent_covariates, "the sample")
        return prediction.sample(params, read_key(key), first_steps(lengths, n), rows)

    @entry_point
    def modes(self, params: Params, dt: float) -> Modes:
        """Find the modes of vibration of the fitted system.

        A mode takes two dimensions of the state. Real eigenvalues of ``transition`` do not
        oscillate and are left out, so the result's size varies and this cannot run under ``jit``.

        Args:
            params: the parameters, of which only ``transition`` and ``observation`` are needed.
            dt: the time between two steps. Frequencies are in hertz if it is in seconds.

        Returns:
            The natural ``frequencies``, the ``damping_ratios`` and the mode ``shapes``.
        """
        if not isinstance(dt, numbers.Real | np.ndarray | jax.Array) or not 0 < float(dt) < np.inf:
            raise ValueError(f"dt must be the positive time between two steps, not {dt!r}.")
        params = self._read_params(params, ("transition", "observation"))
        transition = np.asarray(params["transition"], float)
        observation = np.asarray(params["observation"], float)
        return prediction.find_modes(transition, observation, float(dt))

    # Reading data.

    def summarize(self, data: DataLike) -> SequenceSummary:
        sequences = self._read(data)
        table, lengths = sequences.table, sequences.lengths
        check_width(table)
        columns = Columns.of(table, sequences.rows.weights)
        screening = Screening.of(table, sequences.rows.weights)
        tables = (self.covariate_table(data, sequences.rows, field) for field in _COEFFICIENTS_OF)
        inputs = tuple(Screening.of(own, sequences.rows.weights) if own else None for own in tables)
        d = table.shape[1]
        if numerics.is_traced((table.cells, lengths)):
            # Traced data cannot be inspected, so assume that it has steps of every kind.
            return SequenceSummary(columns, screening, inputs, 1, np.ones(d + 1, int))
        _, (n_slots, _) = place(lengths, table.shape[0])
        n_lacking = np.bincount(np.isnan(table.numeric()).sum(axis=1), minlength=d + 1)
        return SequenceSummary(columns, screening, inputs, len(lengths) - n_slots, n_lacking)

    def adapt(self, summary: SequenceSummary) -> Self:
        columns = summary.columns
        n, d = columns.n_rows, len(columns.names)
        if not numerics.is_traced(n) and n <= 10 and d >= 10 * n:
            raise DataError(
                f"data has shape {(int(n), d)}: {n} steps of {d} values each, too few to fit. "
                f"Rows are steps; if {(d, int(n))} was meant, transpose it."
            )
        columns.check()
        warn_of_findings(summary.screening, *summary.inputs)
        n_lacking = np.asarray(summary.n_lacking)
        is_long = bool(n_lacking.sum() >= _FEWEST_STEPS_FOR_FAST_PATH)
        regular = is_long and bool(summary.n_sharing == 0) and not n_lacking[1:].any()
        found = int(np.flatnonzero(n_lacking[:d]).max(initial=0))
        rounded = min(found + -found % _MISSING_CELLS_UNIT, d - 1)
        most = rounded if is_long and not regular else None
        seen, latent = (own and own.names for own in summary.inputs)
        bound = self.replace(
            regular=regular,
            columns=columns.names,
            covariate_names=seen,
            latent_covariate_names=latent,
        )
        return bound if most == self.most_missing else bound.replace(most_missing=most)

    def prepare(self, data: DataLike) -> PackedSequences:
        if isinstance(data, PackedSequences):
            return data
        sequences = self._read(data)
        return sequences.pack(sequences.table.numeric())

    def shortcut(self) -> Self | None:
        is_long = self.regular or self.most_missing is not None
        return self.replace(shares_gains=True) if is_long else None

    def _read(self, data: DataLike) -> Sequences:
        sequences = read_sequences(self.match_covariates(data), takes_latent_covariates=True)
        return sequences._replace(table=in_order(sequences.table, self.columns))

    def _read_inputs(
        self,
        params: Params,
        shape: tuple[int, ...],
        covariates: DataLike,
        latent_covariates: DataLike,
        purpose: str,
    ) -> Rows:
        """Validate the inputs of steps that have no values yet, and would have this ``shape``."""
        data = Data(np.zeros(shape), covariates=covariates, latent_covariates=latent_covariates)
        rows = read_sequences(self.match_covariates(data), takes_latent_covariates=True).rows
        _check_inputs(params, rows, purpose)
        return to_device(rows)

    def _read_params(self, params: Params, names: tuple[str, ...] | None = None) -> Params:
        """Validate ``params`` without data, taking the numbers of columns from their sizes."""
        s, given = self.state_dim, parameters.as_dict(params)

        def quotient(name: str, known: int) -> int:
            return max(np.size(given.get(name, ())) // known, 1)

        d = quotient("observation", s)
        shapes = {"observation": (d, s), "observation_cov": (d, d), "initial_mean": (s,)}
        shapes |= dict.fromkeys(("transition", "transition_cov", "initial_cov"), (s, s))
        for name, rows in {"transition_coef": s, "observation_coef": d}.items():
            if name in given:
                shapes[name] = rows, quotient(name, rows)
        return read_shaped(params, shapes, names)

    def _by_step(
        self, function: Callable[[Params, PackedSequences], T], params: Params, data: DataLike
    ) -> tuple[Sequences, T]:
        """Pack the sequences, apply ``function``, and unpack its arrays to one row a step."""
        sequences = self._read(data)
        _check_inputs(parameters.as_dict(params), sequences.rows, "the data")
        _, params, packed = read_arguments(self, params, sequences.pack(sequences.table.numeric()))
        return sequences, jax.tree.map(sequences.unpack, function(params, pad(self, packed)))

    # Checks of a finished fit, and rounding errors.

    def n_parameters(self, params: Params, fixed: Fixed | None = None) -> int | HostArray:
        """Count the free entries, less the s² that a change of the state's basis absorbs.

        Some basis makes both of the state's covariances diagonal, so zeros in them restrict nothing
        by themselves. If ``fixed`` holds any other entry that depends on the basis, it is taken to
        settle the basis, and nothing is subtracted.
        """
        is_fixed = {name: parameters.is_fixed(fixed, name, params[name]) for name in params}
        covs = is_fixed["transition_cov"], is_fixed["initial_cov"]
        n_zeros = sum(own.sum() for own in covs) // 2
        n_others = sum(own.diagonal().sum() for own in covs)
        names = "initial_mean", "transition", "transition_coef", "observation"
        n_others += sum(is_fixed[name].sum() for name in names if name in params)
        absorbed = (n_others == 0) * (self.state_dim**2 - n_zeros)
        return super().n_parameters(params, fixed) - absorbed

    def flaws(self, params: Params, data: PackedSequences, fixed: Fixed) -> dict[Flaw, Array]:
        return degeneracy.flaws(params, data, fixed, self.most_missing or 0)

    def rounding(self, params: Params, data: PackedSequences) -> Scalar:
        return degeneracy.rounding(params, data)


def _check_inputs(params: Params, rows: Rows, purpose: str) -> None:
    """Refuse ``rows`` unless they have just the inputs that ``params`` has coefficients for."""
    for field, name in _COEFFICIENTS_OF.items():
        inputs = getattr(rows, field)
        if inputs is None and name in params:
            raise DataError(f"params has {name}, so {field} are needed for {purpose}.")
        if inputs is not None and name not in params:
            raise DataError(f"{field} were given for {purpose}, but params has no {name}.")
        if (
            inputs is not None
            and len(shape := np.shape(params[name])) == 2
            and shape[1] != inputs.shape[1]
        ):
            raise DataError(
                f"{field} for {purpose} has shape {inputs.shape}; expected {shape[1]} columns, "
                f"since {name} has shape {shape}."
            )
