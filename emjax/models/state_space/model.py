"""The linear-Gaussian state-space model."""

import numbers
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from emjax import constraints
from emjax.core import numerics, parameters
from emjax.core.data.columns import Columns, check_width
from emjax.core.data.packing import PackedSequences, SequenceModel, place
from emjax.core.data.screening import Screening, warn_of_findings
from emjax.core.data.sequences import Sequences, read_lengths, read_sequences
from emjax.core.errors import DataError, Flaw, whole_number
from emjax.core.model import read_arguments, read_key
from emjax.core.types import Array, DataLike, Fixed, HostArray, Key, KeyLike, Params, Scalar
from emjax.models.common.arguments import as_described, in_order, read_shaped, refuse_extras
from emjax.models.state_space import degeneracy, prediction
from emjax.models.state_space.e_step import fast_path, stable_path
from emjax.models.state_space.kalman import Normal
from emjax.models.state_space.prediction import Modes
from emjax.models.state_space.starts import subspace_start
from emjax.models.state_space.statistics import Regressions, coefficients

T = TypeVar("T")

# With fewer steps than this in all, the fast path would still compute a quarter or more of the
# gains. It would then save less time in a fit than its larger program takes to compile.
_FEWEST_STEPS_FOR_FAST_PATH = 512


class SequenceSummary(NamedTuple):
    """What the model needs to know of its training data.

    Attributes:
        columns: the names and moments of the columns.
        screening: what is needed to warn of suspicious columns.
        n_irregular: the number of missing cells and of sequences that share a slot with another.
            The fast path needs this to be zero.
    """

    columns: Columns
    screening: Screening
    n_irregular: int | HostArray


class StateSpace(SequenceModel):
    """A hidden state with linear dynamics, seen through linear measurements with normal noise.

        x₁ ~ N(initial_mean, initial_cov)
        xₜ₊₁ = transition xₜ + wₜ,    wₜ ~ N(0, transition_cov)
        yₜ = observation xₜ + vₜ,     vₜ ~ N(0, observation_cov)

    The E-step is the Kalman filter and smoother. Q is the sum of three linear regressions, one for
    each line, and the M-step solves them. With a state of size ``s`` and ``d`` columns,
    ``transition`` is ``(s, s)`` and ``observation`` is ``(d, s)``.

    Any change of the state's basis fits equally well, so single entries mean something only once
    ``fixed`` settles the basis. Likelihoods, forecasts and `modes` do not depend on it.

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
    host_only = ("columns",)
    constraints = dict.fromkeys(
        ("transition_cov", "observation_cov", "initial_cov"), constraints.positive_definite
    )

    def __init__(self, state_dim: int) -> None:
        self.state_dim = whole_number("state_dim", state_dim)
        # Whether the training data qualifies for the fast path, and whether this model takes it.
        self.regular = False
        self.shares_gains = False
        self.columns: tuple[str, ...] | None = None

    # The start, the E-step, Q and the M-step.

    def init(self, key: Key, data: DataLike, *, given: Fixed | None = None) -> Params:
        packed, given = lax.stop_gradient((self.prepare(data), given or {}))
        return subspace_start(key, packed, self.state_dim, given)

    def e_step(self, params: Params, data: DataLike) -> tuple[Regressions, Scalar]:
        e_step = fast_path if self.shares_gains else stable_path
        return e_step(params, self.prepare(data))

    def q(self, params: Params, stats: Regressions, data: DataLike) -> Scalar:
        return numerics.fused_sum(
            regression.log_density(coefficients(params, name), params[f"{name}_cov"])
            for name, regression in stats._asdict().items()
        )

    def m_step(
        self, params: Params, stats: Regressions, data: DataLike, *, fixed: Fixed | None = None
    ) -> Params:
        given = dict(fixed or {})
        if "initial_mean" in given:
            given["initial"] = coefficients(given, "initial")
        new = {}
        for name, regression in stats._asdict().items():
            cov = f"{name}_cov"
            new[name], new[cov] = regression.unwhitened().maximize(
                coefficients(params, name), params[cov], given.get(name), given.get(cov)
            )
        new["initial_mean"] = new.pop("initial")[:, 0]
        return new

    # Using a fit.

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

    def forecast(self, params: Params, data: DataLike, steps: int = 1) -> Normal:
        """Find the distribution of the observations that follow each sequence.

        Args:
            params: the parameters, such as ``result.params``.
            data: one sequence ``(t, d)`` or several, with NaN for missing cells.
            steps: how many steps to look ahead.

        Returns:
            ``mean (steps, d)`` and ``cov (steps, d, d)``, with a leading axis for several
            sequences.
        """
        steps = whole_number("steps", steps)
        sequences, filtered = self._by_step(prediction.filter_states, params, data)
        ends = sequences.lengths.cumsum() - 1
        last = Normal(*(jnp.asarray(part)[ends] for part in filtered))
        ahead = prediction.forecast(self._read_params(params), last, steps)
        is_single = sequences.form == "flat" and len(ends) == 1
        return Normal(*(part[0] for part in ahead)) if is_single else ahead

    def sample(
        self,
        params: Params,
        key: KeyLike,
        n: int,
        *,
        covariates: None = None,
        lengths: ArrayLike | None = None,
    ) -> Array:
        """Draw one random sequence, or several end to end.

        Args:
            params: the parameters, such as ``result.params``.
            key: a seed or a JAX key.
            n: how many steps to draw in all.
            covariates: must be None, since this model has no inputs.
            lengths: the lengths of the sequences, which add up to ``n``; None for one sequence.

        Returns:
            The observations, ``(n, d)``.
        """
        refuse_extras(self, covariates=covariates)
        n = whole_number("n", n)
        sizes = read_lengths([n] if lengths is None else lengths, n)
        starts = jnp.zeros(n, bool).at[sizes.cumsum() - sizes].set(True)
        return prediction.sample(self._read_params(params), read_key(key), starts)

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
        if numerics.is_traced((table.cells, lengths)):
            # Traced data cannot be inspected, so assume that it is irregular.
            return SequenceSummary(columns, screening, 1)
        _, (n_slots, _) = place(lengths, table.shape[0])
        n_missing = int(np.isnan(table.numeric()).sum())
        return SequenceSummary(columns, screening, n_missing + len(lengths) - n_slots)

    def adapt(self, summary: SequenceSummary) -> Self:
        columns = summary.columns
        n, d = columns.n_rows, len(columns.names)
        if not numerics.is_traced(n) and n <= 10 and d >= 10 * n:
            raise DataError(
                f"data has shape {(int(n), d)}: {n} steps of {d} values each, too few to fit. "
                f"Rows are steps; if {(d, int(n))} was meant, transpose it."
            )
        columns.check()
        warn_of_findings(summary.screening)
        regular = bool(summary.n_irregular == 0) and bool(n >= _FEWEST_STEPS_FOR_FAST_PATH)
        return self.replace(regular=regular, columns=columns.names)

    def prepare(self, data: DataLike) -> PackedSequences:
        if isinstance(data, PackedSequences):
            return data
        sequences = self._read(data)
        return sequences.pack(sequences.table.numeric())

    def shortcut(self) -> Self | None:
        return self.replace(shares_gains=True) if self.regular else None

    def _read(self, data: DataLike) -> Sequences:
        sequences = read_sequences(data)
        if sequences.rows.covariates is not None:
            raise DataError("StateSpace takes no covariates. Regress them out of the data first.")
        return sequences._replace(table=in_order(sequences.table, self.columns))

    def _read_params(self, params: Params, names: tuple[str, ...] | None = None) -> Params:
        """Validate ``params`` without data, taking the number of columns from ``observation``."""
        s = self.state_dim
        d = max(np.size(parameters.as_dict(params).get("observation", ())) // s, 1)
        shapes = {"observation": (d, s), "observation_cov": (d, d), "initial_mean": (s,)}
        shapes |= dict.fromkeys(("transition", "transition_cov", "initial_cov"), (s, s))
        return read_shaped(params, shapes, names)

    def _by_step(
        self, function: Callable[[Params, Array, Array], T], params: Params, data: DataLike
    ) -> tuple[Sequences, T]:
        """Pack the sequences, apply ``function``, and unpack its arrays to one row a step."""
        sequences = self._read(data)
        _, params, packed = read_arguments(self, params, sequences.pack(sequences.table.numeric()))
        results = function(params, packed.steps.values, packed.starts)
        return sequences, jax.tree.map(sequences.unpack, results)

    # Checks of a finished fit, and rounding errors.

    def n_parameters(self, params: Params, fixed: Fixed | None = None) -> int | HostArray:
        """Count the free entries, less the s² that a change of the state's basis absorbs.

        Nothing is subtracted if ``fixed`` holds any entry that depends on the basis.
        """
        names = [name for name in params if name != "observation_cov"]
        n_fixed = sum(parameters.is_fixed(fixed, name, params[name]).sum() for name in names)
        return super().n_parameters(params, fixed) - (n_fixed == 0) * self.state_dim**2

    def flaws(self, params: Params, data: PackedSequences, fixed: Fixed) -> dict[Flaw, Array]:
        return degeneracy.flaws(params, data, fixed)

    def rounding(self, params: Params, data: PackedSequences) -> Scalar:
        return degeneracy.rounding(params, data)
