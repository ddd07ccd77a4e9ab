"""The linear-Gaussian state-space model."""

import functools
import numbers
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax import constraints
from emjax.core import numerics, parameters
from emjax.core.data.columns import Columns, check_width
from emjax.core.data.packing import PackedSequences, SequenceModel, place
from emjax.core.data.screening import Screening, warn_of_findings
from emjax.core.data.sequences import Sequences, read_lengths, read_sequences
from emjax.core.errors import USE_FLOAT64, DataError, Flaw, whole_number
from emjax.core.model import read_arguments, read_key
from emjax.core.numerics import linalg
from emjax.core.types import Array, Fixed, Key, Params, Scalar
from emjax.models.common.arguments import as_described, in_order, read_shaped, refuse_extras
from emjax.models.state_space import expectations, kalman
from emjax.models.state_space.expectations import Regressions
from emjax.models.state_space.gains import compute_gains, parts_of_unknowns
from emjax.models.state_space.kalman import Normal
from emjax.models.state_space.modes import Modes, find_modes
from emjax.models.state_space.subspace import subspace_start

PREDICTABLE = Flaw(
    "a column, or a combination of columns, is predicted without error, as when it is constant, "
    "repeats another, or has too few steps for the size of the state",
    "Leave such a column out, use a smaller state_dim, or fix observation_cov. If the noise is "
    f"real but tiny beside the values, {USE_FLOAT64}",
)
EXACT_START = Flaw(
    "the first step is fitted almost without error, which can raise the likelihood without bound",
    "Fix initial_cov at a value that allows for the spread of the state",
    fatal=False,
)
BOUNDARIES = {
    name: Flaw(
        f"{name} is on a boundary: the likelihood is highest with no {noise} in some direction",
        f"The fit stands, but standard errors do not hold for {name}. To rule this out, fix it",
        fatal=False,
    )
    for name, noise in (
        ("initial_cov", "spread of the first states"),
        ("transition_cov", "state noise"),
        ("observation_cov", "observation noise"),
    )
}
# A noise counts as zero if its whitened estimates have a sum of squares under this. That sum is the
# degrees of freedom that the noise takes up, and about twice the nats that depend on it.
_NEGLIGIBLE_NOISE = 0.02


class Survey(NamedTuple):
    """The columns, and how many missing cells and sequences that share a lane there are."""

    columns: Columns
    screening: Screening
    irregularities: Any


class StateSpace(SequenceModel):
    """A hidden state with linear dynamics, seen through linear measurements with normal noise.

        x₁ ~ N(initial_mean, initial_cov)
        xₜ₊₁ = transition xₜ + wₜ,    wₜ ~ N(0, transition_cov)
        yₜ = observation xₜ + vₜ,     vₜ ~ N(0, observation_cov)

    The E-step is the Kalman filter and smoother. Q is the sum of three linear regressions, one for
    each line, and the M-step solves them (Shumway and Stoffer). With a state of size ``s`` and
    ``d`` columns, ``transition`` is ``(s, s)`` and ``observation`` is ``(d, s)``.

    Any change of the state's basis fits equally well, so single entries mean something only once
    ``fixed`` settles the basis. Likelihoods, forecasts and `modes` do not depend on it.

    Args:
        state_dim: the size of the state.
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
        self.regular = False
        self.shares_gains = False
        self.columns: tuple[str, ...] | None = None

    # The steps.

    def init(self, key: Key, data: Any, *, given: Fixed | None = None) -> Params:
        lanes, given = lax.stop_gradient((self.prepare(data), given or {}))
        return subspace_start(key, lanes, self.state_dim, given)

    def e_step(self, params: Params, data: Any) -> tuple[Regressions, Scalar]:
        e_step = expectations.shared if self.shares_gains else expectations.general
        return e_step(params, self.prepare(data))

    def q(self, params: Params, stats: Regressions, data: Any) -> Scalar:
        terms = [part.log_density(*_pair(params, name)) for name, part in stats._asdict().items()]
        return jnp.stack(terms).sum()

    def m_step(
        self, params: Params, stats: Regressions, data: Any, *, fixed: Fixed | None = None
    ) -> Params:
        new = {}
        for name, part in stats._asdict().items():
            best = part.unwhitened().maximize(*_pair(params, name), *_pair(fixed or {}, name))
            new[name], new[f"{name}_cov"] = best
        new["initial_mean"] = new.pop("initial")[:, 0]
        return new

    # Using a fit.

    def filter(self, params: Params, data: Any) -> Normal:
        """The state at each step given the observations so far.

        Returns:
            ``mean (t, s)`` and ``cov (t, s, s)``, each arranged as the sequences were given.
        """
        sequences, steps = self._by_step(_filter, params, data)
        return Normal(*map(sequences.arrange, steps))

    def smooth(self, params: Params, data: Any) -> Normal:
        """The state at each step given its whole sequence, in the form of `filter`."""
        sequences, steps = self._by_step(_smooth, params, data)
        return Normal(*map(sequences.arrange, steps))

    def posterior(self, params: Params, data: Any) -> Normal:
        """The same as `smooth`."""
        return self.smooth(params, data)

    def predict(self, params: Params, data: Any) -> Any:
        """The most probable path of the state, ``(t, s)``, which is the mean of `smooth`."""
        return self.smooth(params, data).mean

    def impute(self, params: Params, data: Any) -> Any:
        """The data with each missing cell replaced by its mean given the whole sequence."""
        sequences, steps = self._by_step(_impute, params, data)
        return sequences.arrange(as_described(steps, data, self.columns))

    def forecast(self, params: Params, data: Any, steps: int = 1) -> Normal:
        """The next ``steps`` observations.

        Returns:
            ``mean (steps, d)`` and ``cov (steps, d, d)``, with a leading axis for several
            sequences.
        """
        steps = whole_number("steps", steps)
        sequences, filtered = self._by_step(_filter, params, data)
        ends = sequences.lengths.cumsum() - 1
        last = Normal(*(jnp.asarray(part)[ends] for part in filtered))
        ahead = _forecast(self._read_params(params), last, steps)
        single = sequences.form == "flat" and len(ends) == 1
        return Normal(*(part[0] for part in ahead)) if single else ahead

    def sample(
        self, params: Params, key: Any, n: int, *, covariates: Any = None, lengths: Any = None
    ) -> Array:
        """``n`` random steps ``(n, d)``: one sequence, or several of ``lengths`` end to end."""
        refuse_extras(self, covariates=covariates)
        n = whole_number("n", n)
        lengths = read_lengths([n] if lengths is None else lengths, n)
        starts = jnp.zeros(n, bool).at[lengths.cumsum() - lengths].set(True)
        return _sample(self._read_params(params), read_key(key), starts)

    def modes(self, params: Params, dt: float) -> Modes:
        """Natural frequencies in hertz, damping ratios and mode shapes, for ``dt`` in seconds.

        A mode takes two dimensions of the state. Real eigenvalues of ``transition`` do not
        oscillate and are left out, so the result's size varies and this runs on the host.
        """
        if not isinstance(dt, numbers.Real | np.ndarray | jax.Array) or not 0 < float(dt) < np.inf:
            raise ValueError(f"dt must be the positive time between two steps, not {dt!r}.")
        params = self._read_params(params, ("transition", "observation"))
        matrices = (np.asarray(params[name], float) for name in ("transition", "observation"))
        return find_modes(*matrices, float(dt))

    # Hooks.

    def summarize(self, data: Any) -> Survey:
        sequences = self._read(data)
        table, lengths = sequences.table, sequences.lengths
        check_width(table)
        columns = Columns.of(table, sequences.rows.weights)
        screening = Screening.of(table, sequences.rows.weights)
        if numerics.is_traced((table.cells, lengths)):
            return Survey(columns, screening, 1)
        sharing = len(lengths) - place(lengths, table.shape[0])[1][0]
        return Survey(columns, screening, sharing + int(np.isnan(table.numeric()).sum()))

    def adapt(self, summary: Survey) -> Self:
        columns = summary.columns
        n, d = columns.n_rows, len(columns.names)
        if not numerics.is_traced(n) and n <= 10 and d >= 10 * n:
            raise DataError(
                f"data has shape {(int(n), d)}: {n} steps of {d} values each, too few to fit. "
                f"Rows are steps; if {(d, int(n))} was meant, transpose it."
            )
        columns.check()
        warn_of_findings(summary.screening)
        return self.replace(regular=bool(summary.irregularities == 0), columns=columns.names)

    def prepare(self, data: Any) -> PackedSequences:
        if isinstance(data, PackedSequences):
            return data
        sequences = self._read(data)
        return sequences.lanes(sequences.table.numeric())

    def shortcut(self) -> Self | None:
        return self.replace(shares_gains=True) if self.regular else None

    def n_parameters(self, params: Params, fixed: Fixed | None = None) -> Any:
        """Free entries, less the s² that a change of basis absorbs unless ``fixed`` settles it."""
        names = [name for name in params if name != "observation_cov"]
        settled = sum(parameters.is_fixed(fixed, name, params[name]).sum() for name in names) > 0
        return super().n_parameters(params, fixed) - ~settled * self.state_dim**2

    def flaws(self, params: Params, data: PackedSequences, fixed: Fixed) -> dict[Flaw, Array]:
        covs, eps = _error_covs(params, _least_state_covs(params)), numerics.epsilon()
        # The variance of each column given the others, against rounding in cov and in the values.
        first, alone = 1 / _precisions(covs)
        size = _sum_of_squares(data) / data.step_weights.sum()
        sound = alone > 32 * eps * linalg.diagonal(covs[1]) + (4 * eps) ** 2 * size
        held = parameters.is_fixed(fixed, "observation_cov", covs[1]).any()
        bounded = held | parameters.is_fixed(fixed, "initial_cov", params["initial_cov"]).any()
        unbounded = {
            PREDICTABLE: ~sound.all() & ~held,
            EXACT_START: (first < 1e-3 * alone).any() & ~bounded,
        }
        has_maximum = ~unbounded[PREDICTABLE] & ~unbounded[EXACT_START]
        singular = _singular_covs(params, data, fixed, self.rounding(params, data))
        return unbounded | {flaw: singular[name] & has_maximum for name, flaw in BOUNDARIES.items()}

    def rounding(self, params: Params, data: PackedSequences) -> Scalar:
        # A prediction error is a difference of values, and keeps only their absolute precision.
        squares = jnp.stack([_sum_of_squares(data, data.starts), _sum_of_squares(data)])
        eps, states = numerics.epsilon(), _least_state_covs(params)
        precisions = _precisions(_error_covs(params, states))
        blur = eps**2 * (precisions * squares).sum()
        # The first error's variance is a sum whose terms cancel if the covariances are singular.
        terms = _error_covs(jax.tree.map(jnp.abs, params), jnp.abs(states[0]))
        of_variance = eps * (precisions[0] * linalg.diagonal(terms)).sum()
        n_sequences = (data.step_weights * data.starts).sum()
        return 2 * jnp.sqrt(blur) + blur + n_sequences * self.state_dim * of_variance

    def _read(self, data: Any) -> Sequences:
        sequences = read_sequences(data)
        if sequences.rows.covariates is not None:
            raise DataError("StateSpace takes no covariates. Regress them out of the data first.")
        return sequences._replace(table=in_order(sequences.table, self.columns))

    def _read_params(self, params: Params, names: tuple[str, ...] | None = None) -> Params:
        """``params`` as arrays, where there is no data to tell how many columns they are for."""
        s = self.state_dim
        d = max(np.size(parameters.as_dict(params).get("observation", ())) // s, 1)
        shapes = {"observation": (d, s), "observation_cov": (d, d), "initial_mean": (s,)}
        shapes |= dict.fromkeys(("transition", "transition_cov", "initial_cov"), (s, s))
        return read_shaped(params, shapes, names)

    def _by_step(self, function: Any, params: Params, data: Any) -> tuple[Sequences, Any]:
        """Apply a function of lanes, and return its arrays with one row a step."""
        sequences = self._read(data)
        _, params, lanes = read_arguments(self, params, sequences.lanes(sequences.table.numeric()))
        laid_out = function(params, lanes.steps.values, lanes.starts)
        return sequences, jax.tree.map(sequences.unpack, laid_out)


def _pair(values: Params, name: str) -> tuple[Any, Any]:
    """The coefficients and the covariance of one of the `Regressions`, or None for either."""
    mean = values["initial_mean"][:, None] if "initial_mean" in values else None
    return mean if name == "initial" else values.get(name), values.get(f"{name}_cov")


def _singular_covs(
    params: Params, lanes: PackedSequences, fixed: Fixed, rounding: Scalar
) -> dict[str, Array]:
    """Which free covariances are singular, as far as the data and ``rounding`` nats can tell."""
    found = {}
    estimates = expectations.noise_estimates(params, lanes)
    for name, (weights, noises) in zip(BOUNDARIES, estimates, strict=True):
        size = len(params[name])
        # Rounding keeps a fit from getting any nearer to zero than this.
        least = _NEGLIGIBLE_NOISE + 4 * rounding + 16 * size * numerics.epsilon() * weights.sum()
        squares = numerics.matmul(weights * noises.T, noises)
        definite = jnp.isfinite(linalg.whiten(squares - least * jnp.eye(size))[1])
        # So few rows always give a singular estimate, as one sequence does for initial_cov.
        inevitable = (weights > 0).sum() <= size
        held = parameters.is_fixed(fixed, name, params[name]).any()
        found[name] = ~definite & jnp.isfinite(squares).all() & ~inevitable & ~held
    return found


def _least_state_covs(params: Params) -> Array:
    """The covariance of the first state, and the least that the past leaves of a later one.

    Noise may take as many steps to reach an observation as the state has entries, as it does from a
    velocity to a position. So the filter runs that long from a state that is known.
    """
    d, s = params["observation"].shape
    from_known = params | {"initial_cov": params["transition_cov"]}
    root = compute_gains(from_known, jnp.ones((s, d), bool), jnp.arange(s) == 0).root[-1]
    return jnp.stack([params["initial_cov"], numerics.matmul(root, root.T)])


def _error_covs(params: Params, state_covs: Array) -> Array:
    """The covariances of observations of states that have ``state_covs``."""
    return kalman.sandwich(params["observation"], state_covs) + params["observation_cov"]


def _precisions(covs: Array) -> Array:
    return (linalg.whiten(covs)[0] ** 2).sum(axis=-2)


def _sum_of_squares(lanes: PackedSequences, counted: Array | bool = True) -> Array:
    weights = (lanes.step_weights * counted)[..., None]
    return (weights * jnp.nan_to_num(lanes.steps.values) ** 2).sum((0, 1))


def _over_lanes(function: Any) -> Any:
    return jax.jit(jax.vmap(function, in_axes=(None, 0, 0)))


_filter = _over_lanes(kalman.filter_lane)


@_over_lanes
def _smooth(params: Params, values: Array, starts: Array) -> Normal:
    x, (mean, cov) = parts_of_unknowns(params)[1], kalman.smooth_lane(params, values, starts)[0]
    return Normal(mean[:, x], linalg.symmetrize(cov[:, x, x]))


@_over_lanes
def _impute(params: Params, values: Array, starts: Array) -> Array:
    _, x, v, _ = parts_of_unknowns(params)
    mean = kalman.smooth_lane(params, values, starts)[0].mean
    noise = numerics.matmul(mean[:, v], linalg.cholesky(params["observation_cov"]).T)
    expected = numerics.matmul(mean[:, x], params["observation"].T) + noise
    return jnp.where(jnp.isnan(values), expected, values)


@functools.partial(jax.jit, static_argnames="steps")
def _forecast(params: Params, last: Normal, steps: int) -> Normal:
    def through(name: str, state: Normal) -> Normal:
        cov = kalman.sandwich(params[name], state.cov) + params[f"{name}_cov"]
        return Normal(numerics.matmul(params[name], state.mean), linalg.symmetrize(cov))

    def step(state: Normal, _: None) -> tuple[Normal, Normal]:
        state = through("transition", state)
        return state, through("observation", state)

    return jax.vmap(lambda state: lax.scan(step, state, length=steps)[1])(last)


@jax.jit
def _sample(params: Params, key: Key, starts: Array) -> Array:
    def noise(name: str, key: Key) -> Array:
        root = linalg.cholesky(params[f"{name}_cov"])
        return numerics.matmul(jax.random.normal(key, (len(starts), len(root)), root.dtype), root.T)

    def step(state: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        is_start, first, push = inputs
        moved = numerics.matmul(params["transition"], state) + push
        state = jnp.where(is_start, params["initial_mean"] + first, moved)
        return state, state

    first, pushes, errors = map(noise, Regressions._fields, jax.random.split(key, 3))
    states = lax.scan(step, params["initial_mean"], (starts, first, pushes))[1]
    return numerics.matmul(states, params["observation"].T) + errors
