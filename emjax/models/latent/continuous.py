"""Continuous latent variables, integrated on points placed around each row's posterior mode.

Let m be the mode of a row's posterior, and R Rᵀ the inverse of the negative Hessian there (the
Laplace approximation). Substituting z = m + R u turns the row's likelihood into

    p(row) = |R| ∫ p(row, m + R u) du.

Whatever the units of z, the integrand is now close to a multiple of the standard normal density.
`Quadrature` takes the points u from the Gauss-Hermite rule, and `MonteCarlo` draws them at random.

The points come in blocks of ``m`` points a row, so that `MonteCarlo` can use a part of its sample
without changing any array's shape. `Quadrature` has a single block.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core import numerics
from emjax.core.data.containers import Data
from emjax.core.errors import whole_number
from emjax.core.numerics import linalg
from emjax.core.types import Array, Key, PyTree, Scalar
from emjax.models.latent.variable import LogJoint, Variable, values_and_covariates

# The default number of nodes in each dimension falls with the dimension, because the grid has
# n_nodes ** dim points.
_NODES_BY_DIM = {1: 15, 2: 9, 3: 7, 4: 5}
_NODES_IN_HIGH_DIM = 3
# The weights of the outermost Gauss-Hermite nodes underflow at a few hundred nodes.
_MAX_NODES_PER_DIM = 200
# Every point of the grid is stored for every row.
_MAX_GRID_SIZE = 100_000

# The Monte Carlo sample consists of this many independent blocks. The spread between the blocks
# estimates the sampling error, so at least two are always used.
_N_BLOCKS = 16
# The proposal is a logistic distribution. At this scale it is a little wider than the standard
# normal and has heavier tails, which keeps the importance weights bounded.
_PROPOSAL_SCALE = 0.6
# Uniform draws stay this far from 0 and 1, where the logistic quantile is infinite in float32.
_UNIFORM_MARGIN = 1e-7

# Newton's method needs a few steps. The limit ends the search if the density has no mode.
_MAX_NEWTON_STEPS = 100
# A step is accepted if it lowers the log density by no more than this many rounding errors.
_ROUNDING_ULPS = 16


class Posterior(NamedTuple):
    """The posterior moments of a continuous latent variable, from `Latent.posterior`.

    Attributes:
        mean: each row's posterior mean, ``(n, dim)``.
        cov: each row's posterior covariance, ``(n, dim, dim)``.
    """

    mean: Array
    cov: Array


class WeightedPoints(NamedTuple):
    """Each row's posterior, approximated by a distribution on finitely many points.

    Attributes:
        points: values of z, ``(blocks, m, n, dim)``.
        probs: their probabilities, ``(blocks, m, n)``, which sum to 1 for each row.
        n_used: how many blocks were evaluated. The later ones have probability zero.
    """

    points: Array
    probs: Array
    n_used: Scalar | int


class Continuous(Variable[Posterior]):
    """A latent vector of ``dim`` real numbers. A subclass chooses the integration points."""

    dim: int

    def _integrate(
        self,
        joint: LogJoint,
        rows: Data,
        rule: Callable[[Array], tuple[Array, Array]],
        n_blocks: int,
        n_used: Scalar | int,
    ) -> tuple[WeightedPoints, Array]:
        """Apply an integration rule around each row's posterior mode.

        Args:
            joint: the log joint density.
            rows: prepared data.
            rule: maps the index of a block to its points u ``(m, n, dim)`` and the logs of their
                integration weights ``(m, n)``. The axis ``n`` has length 1 if all rows share them.
            n_blocks: how many blocks there are.
            n_used: how many of the blocks to evaluate.

        Returns:
            The posterior, and each block's estimate of the log-likelihoods, ``(blocks, n)``.
        """

        def laplace_of_row(row: PyTree) -> tuple[Array, Array, Scalar]:
            return _laplace_approximation(lambda z: joint(row, z), jnp.zeros(self.dim))

        # The integral does not depend on where the points lie; only the rule's error does. So
        # gradients need not pass through the search for the mode.
        constant_rows = lax.stop_gradient(values_and_covariates(rows))
        mode, root, log_det = lax.stop_gradient(jax.vmap(laplace_of_row)(constant_rows))

        def evaluate(block: Array) -> tuple[Array, Array]:
            u, log_weights = rule(block)
            points = mode + linalg.product(root, u[..., None])[..., 0]
            return points, _log_joints_at(joint, rows, points) + log_weights + log_det

        points, log_terms = _map_blocks(evaluate, jnp.arange(n_blocks), n_used)
        is_used = jnp.arange(n_blocks) < n_used
        log_terms = jnp.where(is_used[:, None, None], log_terms, -jnp.inf)
        probs_within_block, block_log_likelihoods = numerics.softmax(log_terms.swapaxes(0, 1))
        block_probs, _ = numerics.softmax(block_log_likelihoods)
        probs = probs_within_block.swapaxes(0, 1) * block_probs[:, None]
        # The density may overflow at a point of probability zero, and 0 × inf would put NaN in the
        # gradient of Q. Move such points to the mode.
        points = jnp.where(probs[..., None] > 0, points, mode)
        return WeightedPoints(points, probs, n_used), block_log_likelihoods

    def expect(self, joint: LogJoint, posterior: WeightedPoints, rows: Data) -> Scalar:
        def term_of_q(block: tuple[Array, Array]) -> Scalar:
            points, probs = block
            return numerics.weigh(probs * rows.weights, _log_joints_at(joint, rows, points)).sum()

        return _map_blocks(term_of_q, (posterior.points, posterior.probs), posterior.n_used).sum()

    def summarize(self, posterior: WeightedPoints) -> Posterior:
        mean = numerics.einsum("bmn,bmni->ni", posterior.probs, posterior.points)
        offsets = posterior.points - mean
        weighted = posterior.probs[..., None] * offsets
        return Posterior(mean, numerics.einsum("bmni,bmnj->nij", weighted, offsets))

    def point_estimate(self, summary: Posterior) -> Array:
        return summary.mean


class Quadrature(Continuous):
    """A real latent vector for `Latent`, integrated by adaptive Gauss-Hermite quadrature.

    With m the mode of a row's posterior and R Rᵀ the inverse of the negative Hessian there,

        p(x) ≈ |R| Σⱼ wⱼ exp(|uⱼ|² / 2) p(x, m + R uⱼ),

    where uⱼ and wⱼ are the nodes and weights for the weight function exp(-|u|² / 2). The rule is
    exact if the posterior is normal, and accurate if the posterior is smooth and has one mode.

    Args:
        dim: the length of the vector. The cost grows as ``n_nodes ** dim``.
        n_nodes: the number of nodes in each dimension. The default is 15, 9, 7 and 5 for one to
            four dimensions, and 3 for more.

    Example:
        If z ~ Normal(0, 1) and x ~ Normal(z, 1), then z given x = 3 is Normal(1.5, 0.5).

        >>> import emjax as em
        >>> from jax.scipy.stats import norm
        >>> def log_joint(params, x, z):
        ...     return norm.logpdf(z, params["mean"]) + norm.logpdf(x, z)
        >>> model = em.Latent(log_joint, em.Quadrature(1), init=lambda key, data: {"mean": 0.0})
        >>> mean, cov = model.posterior({"mean": 0.0}, [3.0])
        >>> print(f"{mean.item():.2f} {cov.item():.2f}")
        1.50 0.50

    References:
        Liu and Pierce (1994). A note on Gauss-Hermite quadrature. Biometrika 81.
    """

    default_restarts = 8

    def __init__(self, dim: int = 1, n_nodes: int | None = None) -> None:
        self.dim = whole_number("dim", dim)
        default = _NODES_BY_DIM.get(self.dim, _NODES_IN_HIGH_DIM)
        self.n_nodes = default if n_nodes is None else whole_number("n_nodes", n_nodes, 2)
        if self.n_nodes > _MAX_NODES_PER_DIM or self.n_nodes**self.dim > _MAX_GRID_SIZE:
            raise ValueError(
                f"{self.n_nodes} nodes in each of {dim} dimensions are over the limit of "
                f"{_MAX_NODES_PER_DIM} each and {_MAX_GRID_SIZE:,} in all. Lower n_nodes, or use "
                f"em.MonteCarlo({dim})."
            )

    def infer(self, joint: LogJoint, rows: Data) -> tuple[WeightedPoints, Array]:
        nodes, weights = np.polynomial.hermite_e.hermegauss(self.n_nodes)
        # Divide out the rule's weight function exp(-u² / 2), which our integrand does not have.
        log_weights = np.log(weights) + nodes**2 / 2
        # Index every combination of nodes, as (m, 1, dim): all rows share the grid.
        grid = np.array(list(itertools.product(range(self.n_nodes), repeat=self.dim)))[:, None]
        rule = jnp.asarray(nodes[grid]), jnp.asarray(log_weights[grid].sum(axis=-1))
        posterior, log_likelihoods = self._integrate(joint, rows, lambda _: rule, 1, 1)
        return posterior, log_likelihoods[0]


class MonteCarlo(Continuous):
    """A real latent vector for `Latent`, integrated by importance sampling: Monte Carlo EM.

    The likelihood is estimated as p(x) ≈ (1 / M) Σⱼ p(x, zⱼ) / g(zⱼ), from M draws zⱼ of a logistic
    proposal g that is fitted to the mode and curvature of the row's posterior. Use it where the
    vector is too long for `Quadrature`.

    A fit starts with an eighth of the sample, and doubles it whenever the sampling noise hides the
    gain in log-likelihood. Other methods, such as ``log_likelihood``, use the whole sample and the
    same draws at every call. `Latent.sampling_error` gives the standard error.

    Args:
        dim: the length of the vector.
        n_samples: the largest number of draws for each row; rounded up to a multiple of 16.

    Example:
        If z ~ Normal(0, 1) and x ~ Normal(z, 1), then z given x = 3 has mean 1.5.

        >>> import emjax as em
        >>> from jax.scipy.stats import norm
        >>> def log_joint(params, x, z):
        ...     return norm.logpdf(z, params["mean"]) + norm.logpdf(x, z)
        >>> model = em.Latent(log_joint, em.MonteCarlo(1), init=lambda key, data: {"mean": 0.0})
        >>> mean, cov = model.posterior({"mean": 0.0}, [3.0])
        >>> print(f"{mean.item():.1f}")
        1.5

    References:
        Wei and Tanner (1990). A Monte Carlo implementation of the EM algorithm and the poor man's
        data augmentation algorithms. Journal of the American Statistical Association 85.
    """

    sampled = True
    default_restarts = 2

    def __init__(self, dim: int = 1, n_samples: int = 256) -> None:
        self.dim = whole_number("dim", dim)
        block_size = (whole_number("n_samples", n_samples) + _N_BLOCKS - 1) // _N_BLOCKS
        self.n_samples = _N_BLOCKS * block_size

    def infer(self, joint: LogJoint, rows: Data) -> tuple[WeightedPoints, Array]:
        posterior, log_likelihoods, _ = self.draw(joint, rows, jax.random.key(0), 1.0)
        return posterior, log_likelihoods

    def draw(
        self, joint: LogJoint, rows: Data, key: Key, effort: Scalar | float
    ) -> tuple[WeightedPoints, Array, Array]:
        """Run the E-step on a fresh sample.

        Args:
            joint: a function from one row's ``(values, covariates)`` and z to log p(row, z).
            rows: prepared data.
            key: the source of the draws.
            effort: the fraction of ``n_samples`` to draw, from 0 to 1.

        Returns:
            The posterior as weighted points, each row's estimated log-likelihood ``(n,)``, and the
            variance of that estimate ``(n,)``.
        """
        m, n = self.n_samples // _N_BLOCKS, len(rows.weights)
        n_used = jnp.clip(jnp.ceil(effort * _N_BLOCKS), 2, _N_BLOCKS)
        # Each block is a Latin hypercube: along every coordinate, one point lies in each of m equal
        # intervals. A random shift for each row and block makes every point uniform, and makes the
        # blocks independent of each other.
        ordered = np.tile(np.arange(m)[:, None] / m, (_N_BLOCKS, 1, self.dim))
        hypercubes = jnp.asarray(np.random.default_rng(0).permuted(ordered, axis=1))

        def rule(block: Array) -> tuple[Array, Array]:
            shift = jax.random.uniform(jax.random.fold_in(key, block), (n, self.dim))
            p = (hypercubes[block][:, None] + shift) % 1
            p = jnp.clip(p, _UNIFORM_MARGIN, 1 - _UNIFORM_MARGIN)
            # The logistic's p-quantile is scale × logit(p), with density p (1 - p) / scale.
            log_p, log_1mp = jnp.log(p), jnp.log1p(-p)
            u = _PROPOSAL_SCALE * (log_p - log_1mp)
            log_density = (log_p + log_1mp - np.log(_PROPOSAL_SCALE).item()).sum(axis=-1)
            return u, -log_density - np.log(m).item()

        posterior, block_log_likelihoods = self._integrate(joint, rows, rule, _N_BLOCKS, n_used)
        # The estimate is the mean of the blocks' likelihoods. By the delta method, the variance of
        # its logarithm is the squared standard error of that mean, divided by the squared mean.
        block_probs, log_sum = numerics.softmax(block_log_likelihoods)
        is_used = jnp.arange(_N_BLOCKS)[:, None] < n_used
        deviations = jnp.where(is_used, block_probs - 1 / n_used, 0)
        variances = (deviations**2).sum(axis=0) * n_used / (n_used - 1)
        return posterior, log_sum - jnp.log(n_used), variances


def _log_joints_at(joint: LogJoint, rows: Data, points: Array) -> Array:
    """Evaluate log p(row, z) at each row's own ``points (m, n, dim)``; returns ``(m, n)``."""
    return jax.vmap(jax.vmap(joint), (None, 0))(values_and_covariates(rows), points)


def _map_blocks(
    function: Callable[[PyTree], PyTree], blocks: PyTree, n_used: Scalar | int
) -> PyTree:
    """Apply ``function`` to the first ``n_used`` blocks, and stack the results.

    The later blocks give zeros at no cost. Under ``vmap``, a block is skipped only if no member of
    the batch uses it.
    """
    n_blocks = len(jax.tree.leaves(blocks)[0])
    first = jax.tree.map(lambda leaf: leaf[0], blocks)
    if n_blocks == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(first))
    shapes = jax.eval_shape(function, first)
    is_needed = lax.map(numerics.anywhere, jnp.arange(n_blocks) < n_used)

    def zeros(_: PyTree) -> PyTree:
        return jax.tree.map(jnp.zeros_like, shapes)

    @jax.checkpoint
    def apply_if_needed(item: tuple[Array, PyTree]) -> PyTree:
        needed, block = item
        return lax.cond(needed, function, zeros, block)

    return lax.map(apply_if_needed, (is_needed, blocks))


# The search for the posterior mode.


class _Expansion(NamedTuple):
    """A log density to second order at ``z``. With R = ``root``, R Rᵀ inverts minus the Hessian."""

    z: Array
    value: Scalar
    gradient: Array
    root: Array
    log_det_root: Scalar


class _NewtonState(NamedTuple):
    """The state of the damped Newton iteration, which will evaluate ``trial`` next."""

    n_steps: Scalar | int
    trial: Array
    step_length: Scalar
    best: _Expansion
    is_running: Array


def _expand(log_density: Callable[[Array], Scalar], z: Array) -> _Expansion:
    """Compute the value, gradient and curvature of ``log_density`` at ``z``."""
    identity = jnp.eye(len(z))

    def differentiate_along(direction: Array) -> PyTree:
        return jax.jvp(jax.value_and_grad(log_density), (z,), (direction,))

    (values, gradients), (_, hessian) = jax.vmap(differentiate_along)(identity)
    whitener, log_det = linalg.whiten(-hessian)
    is_concave = jnp.isfinite(log_det)
    # Where the log density is not concave, use the absolute diagonal of the Hessian in its place.
    # The step then still goes uphill, and still has the units of z.
    curvatures = jnp.abs(linalg.diagonal(hessian))
    curvatures = jnp.where((curvatures > 0) & (curvatures < jnp.inf), curvatures, 1)
    root = jnp.where(is_concave, whitener.T, identity * lax.rsqrt(curvatures))
    log_det = jnp.where(is_concave, log_det, jnp.log(curvatures).sum())
    return _Expansion(z, values[0], gradients[0], root, -log_det / 2)


def _laplace_approximation(
    log_density: Callable[[Array], Scalar], start: Array
) -> tuple[Array, Array, Scalar]:
    """Find the mode of ``log_density`` by damped Newton steps from ``start``.

    Returns:
        The mode, a matrix R such that R Rᵀ inverts minus the Hessian there, and log |R|.
    """

    def newton_step(state: _NewtonState) -> _NewtonState:
        candidate = _expand(log_density, state.trial)
        # Near the mode, values differ by less than their rounding error, and the step is safe.
        slack = _ROUNDING_ULPS * numerics.epsilon() * (1 + jnp.abs(state.best.value))
        is_no_worse = candidate.value >= state.best.value - slack
        accept = (state.n_steps == 0) | (is_no_worse & numerics.all_finite(candidate))
        best = numerics.select(accept, candidate, state.best)
        length = jnp.where(accept, jnp.minimum(2 * state.step_length, 1), state.step_length / 4)

        # The Newton step is R Rᵀ gradient, and Rᵀ gradient is its size in standard deviations.
        standardised_step = length * (best.root * best.gradient[:, None]).sum(axis=0)
        trial = best.z + (best.root * standardised_step).sum(axis=1)
        is_large = (standardised_step**2).sum() > numerics.epsilon() ** 0.75
        is_running = is_large & (trial != best.z).any() & (state.n_steps < _MAX_NEWTON_STEPS)
        return _NewtonState(state.n_steps + 1, trial, length, best, is_running)

    # The first step always replaces this placeholder.
    zero = jnp.zeros(())
    placeholder = _Expansion(start, zero, start, jnp.eye(len(start)), zero)
    initial = _NewtonState(0, start, zero + 1, placeholder, jnp.array(True))
    best = lax.while_loop(lambda state: state.is_running, newton_step, initial).best
    return best.z, best.root, best.log_det_root
