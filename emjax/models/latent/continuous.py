"""Real latent variables, integrated on points placed around each row's posterior mode.

With the mode m and a root R of the inverse curvature there, z = m + R u turns a row's likelihood
into |R| ∫ p(row, m + R u) du, whose integrand is close to a standard normal in any units.
`Quadrature` takes the points u from the Gauss-Hermite rule, and `MonteCarlo` draws them.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from emjax.core import numerics
from emjax.core.data.containers import Data
from emjax.core.errors import whole_number
from emjax.core.numerics import linalg
from emjax.core.types import Array, Key, PyTree, Scalar
from emjax.models.latent.variable import Joint, Variable, observed

_MODE_STEPS = 100
_NODES_BY_DIM = {1: 15, 2: 9, 3: 7, 4: 5}
_MOST_NODES = 100_000
_BLOCKS = 16
# A logistic of this scale is a little wider than a standard normal, and has heavier tails.
_PROPOSAL_SCALE = 0.6


class Posterior(NamedTuple):
    """The ``mean (n, dim)`` and ``cov (n, dim, dim)`` of each row's latent variable."""

    mean: Array
    cov: Array


class Cloud(NamedTuple):
    """``points (blocks, m, n, dim)`` and their posterior ``shares``; ``used`` blocks count."""

    points: Array
    shares: Array
    used: Any


class Continuous(Variable):
    """A latent vector of ``dim`` real numbers."""

    dim: int

    def place(
        self, joint: Joint, rows: Data, standard: Callable[[Array], PyTree], blocks: int, used: Any
    ) -> tuple[Cloud, Array]:
        """The posterior on some blocks of points, and each block's log-likelihoods ``(blocks, n)``.

        ``standard(block)`` gives points u ``(m, n, dim)`` and the log of the volume that each
        stands for, ``(m, n)``. An axis ``n`` may have length 1.
        """
        # Where the points lie changes only the error of the rule, so it has no derivative.
        mode, root, log_det = lax.stop_gradient(
            jax.vmap(lambda row: _laplace(lambda z: joint(row, z), jnp.zeros(self.dim)))(
                lax.stop_gradient(observed(rows))
            )
        )

        def evaluate(block: Array) -> tuple[Array, Array]:
            u, log_volume = standard(block)
            points = mode + linalg.product(root, u[..., None])[..., 0]
            return points, _at_points(joint, rows, points) + log_volume + log_det

        points, logits = _over_blocks(evaluate, jnp.arange(blocks), used)
        logits = jnp.where((jnp.arange(blocks) < used)[:, None, None], logits, -jnp.inf)
        within, log_totals = numerics.softmax(logits.swapaxes(0, 1))
        shares = within.swapaxes(0, 1) * numerics.softmax(log_totals)[0][:, None]
        # An impossible point may overflow, and 0 × inf would spoil the gradient of Q.
        return Cloud(jnp.where(shares[..., None] > 0, points, mode), shares, used), log_totals

    def expect(self, joint: Joint, posterior: Cloud, rows: Data) -> Scalar:
        def of_block(block: tuple[Array, Array]) -> Scalar:
            points, shares = block
            return numerics.weigh(shares * rows.weights, _at_points(joint, rows, points)).sum()

        return _over_blocks(of_block, (posterior.points, posterior.shares), posterior.used).sum()

    def describe(self, posterior: Cloud) -> Posterior:
        mean = numerics.einsum("bmn,bmni->ni", posterior.shares, posterior.points)
        offsets = posterior.points - mean
        weighted = posterior.shares[..., None] * offsets
        return Posterior(mean, numerics.einsum("bmni,bmnj->nij", weighted, offsets))

    def estimate(self, description: Posterior) -> Array:
        return description.mean


class Quadrature(Continuous):
    """A real latent vector, integrated by adaptive Gauss-Hermite quadrature.

    It is exact where the posterior is normal, and accurate where that is smooth with one mode.

    Args:
        dim: the vector's length. The cost grows as ``n_nodes ** dim``.
        n_nodes: nodes in each dimension; by default 15, 9, 7 and 5 up to four dimensions, then 3.
    """

    default_restarts = 8

    def __init__(self, dim: int = 1, n_nodes: int | None = None) -> None:
        self.dim = whole_number("dim", dim)
        default = _NODES_BY_DIM.get(self.dim, 3)
        self.n_nodes = default if n_nodes is None else whole_number("n_nodes", n_nodes, 2)
        if self.n_nodes > 200 or self.n_nodes**self.dim > _MOST_NODES:
            raise ValueError(
                f"{self.n_nodes} nodes in each of {dim} dimensions are over the limit of 200 each "
                f"and {_MOST_NODES:,} in all. Lower n_nodes, or use em.MonteCarlo({dim})."
            )

    def infer(self, joint: Joint, rows: Data) -> tuple[Cloud, Array]:
        nodes, weights = np.polynomial.hermite_e.hermegauss(self.n_nodes)
        grid = np.array(list(itertools.product(range(self.n_nodes), repeat=self.dim)))[:, None]
        rule = jnp.asarray(nodes[grid]), jnp.asarray((np.log(weights) + nodes**2 / 2)[grid].sum(-1))
        cloud, log_totals = self.place(joint, rows, lambda _: rule, 1, 1)
        return cloud, log_totals[0]


class MonteCarlo(Continuous):
    """A real latent vector, integrated by importance sampling: Monte Carlo EM.

    A fit starts with an eighth of the sample, and doubles it whenever noise swamps the ascent.
    Everything else, such as ``log_likelihood``, uses the whole sample with fixed draws.

    Args:
        dim: the vector's length.
        n_samples: the largest number of draws for each row; rounded up to a multiple of 16.
    """

    sampled = True
    default_restarts = 2

    def __init__(self, dim: int = 1, n_samples: int = 256) -> None:
        self.dim = whole_number("dim", dim)
        self.n_samples = _BLOCKS * -(-whole_number("n_samples", n_samples) // _BLOCKS)

    def infer(self, joint: Joint, rows: Data) -> tuple[Cloud, Array]:
        return self.draw(joint, rows, jax.random.key(0), 1.0)[:2]

    def draw(self, joint: Joint, rows: Data, key: Key, effort: Any) -> tuple[Cloud, Array, Array]:
        """`infer` from ``effort`` times the sample, with the variance of each log-likelihood."""
        m, n = self.n_samples // _BLOCKS, len(rows.weights)
        used = jnp.clip(jnp.ceil(effort * _BLOCKS), 2, _BLOCKS)
        # A block is a Latin hypercube, shifted at random for each row: every point is uniform,
        # each coordinate is stratified, and blocks are independent, so their spread is the error.
        ordered = np.tile(np.arange(m)[:, None] / m, (_BLOCKS, 1, self.dim))
        strata = jnp.asarray(np.random.default_rng(0).permuted(ordered, axis=1))

        def standard(block: Array) -> tuple[Array, Array]:
            shift = jax.random.uniform(jax.random.fold_in(key, block), (n, self.dim))
            p = jnp.clip((strata[block][:, None] + shift) % 1, 1e-7, 1 - 1e-7)
            below, above = jnp.log(p), jnp.log1p(-p)
            log_density = (below + above - np.log(_PROPOSAL_SCALE).item()).sum(axis=-1)
            return _PROPOSAL_SCALE * (below - above), -log_density - np.log(m).item()

        cloud, log_totals = self.place(joint, rows, standard, _BLOCKS, used)
        shares, log_sum = numerics.softmax(log_totals)
        deviations = jnp.where(jnp.arange(_BLOCKS)[:, None] < used, shares - 1 / used, 0)
        return cloud, log_sum - jnp.log(used), (deviations**2).sum(axis=0) * used / (used - 1)


def _at_points(joint: Joint, rows: Data, points: Array) -> Array:
    """log p(row, z) ``(m, n)`` at ``points (m, n, dim)``."""
    return jax.vmap(jax.vmap(joint), (None, 0))(observed(rows), points)


def _over_blocks(function: Callable[[PyTree], PyTree], blocks: PyTree, used: Any) -> PyTree:
    """``function`` of each of the first ``used`` blocks, stacked. The rest cost nothing."""
    count, first = len(jax.tree.leaves(blocks)[0]), jax.tree.map(lambda leaf: leaf[0], blocks)
    if count == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(first))
    shapes = jax.eval_shape(function, first)
    needed = lax.map(numerics.anywhere, jnp.arange(count) < used)

    @jax.checkpoint
    def one(item: tuple[Array, PyTree]) -> PyTree:
        return lax.cond(item[0], function, lambda _: jax.tree.map(jnp.zeros_like, shapes), item[1])

    return lax.map(one, (needed, blocks))


def _laplace(density: Callable[[Array], Scalar], start: Array) -> tuple[Array, Array, Scalar]:
    """The mode of a log ``density``, a root R of the inverse curvature there, and log |R|."""
    identity = jnp.eye(len(start))

    def expand(z: Array) -> tuple[Scalar, Array, Array, Scalar]:
        def along(direction: Array) -> PyTree:
            return jax.jvp(jax.value_and_grad(density), (z,), (direction,))

        (values, gradients), (_, hessian) = jax.vmap(along)(identity)
        whitener, log_det = linalg.whiten(-hessian)
        # Where the density is not concave, the sizes of its curvatures still give the units.
        sizes = jnp.abs(linalg.diagonal(hessian))
        sizes = jnp.where((sizes > 0) & (sizes < jnp.inf), sizes, 1)
        concave = jnp.isfinite(log_det)
        root = jnp.where(concave, whitener.T, identity * lax.rsqrt(sizes))
        return values[0], gradients[0], root, -jnp.where(concave, log_det, jnp.log(sizes).sum()) / 2

    def newton(carry: PyTree) -> PyTree:
        count, trial, length, best, _ = carry
        candidate = trial, *expand(trial)
        # Near the mode the values differ by less than their rounding, and the step is safe.
        higher = candidate[1] >= best[1] - 16 * numerics.epsilon() * (1 + jnp.abs(best[1]))
        taken = (count == 0) | (higher & numerics.all_finite(candidate))
        z, _, gradient, root, _ = best = numerics.select(taken, candidate, best)
        length = jnp.where(taken, jnp.minimum(2 * length, 1), length / 4)
        whitened = length * (root * gradient[:, None]).sum(axis=0)
        step = (root * whitened).sum(axis=1)
        far = ((whitened**2).sum() > numerics.epsilon() ** 0.75) & (z + step != z).any()
        return count + 1, z + step, length, best, far & (count < _MODE_STEPS)

    zero = jnp.zeros(())
    carry = 0, start, zero + 1, (start, zero, start, identity, zero), jnp.array(True)
    mode, _, _, root, log_det = lax.while_loop(lambda carry: carry[-1], newton, carry)[3]
    return mode, root, log_det
