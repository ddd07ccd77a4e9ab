"""From lanes of observations to what can be said of their hidden states."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics
from emjax.core.data.containers import Rows
from emjax.core.data.packing import PackedSequences
from emjax.core.family import Kernel
from emjax.core.numerics import linalg
from emjax.core.types import Array, Params
from emjax.models.common.components import obeying_labels
from emjax.models.hmm.chains import Chain
from emjax.models.hmm.segments import Grid
from emjax.models.hmm.sweep import Sweep, sweep


def infer(kernel: Kernel, chain: Chain, lanes: PackedSequences) -> tuple[Grid, Rows, Sweep]:
    """Forward-backward: the grid that it used, the steps in that order, and what it found."""
    (b, t), k = lanes.starts.shape, len(chain.initial)
    # Separate segments could break a tie between best paths in different ways.
    grid = Grid.choose(b, t, k) if chain.temperature is None else Grid(b, t)
    weights = grid.fold(lanes.step_weights, 0)
    steps = jax.tree.map(grid.fold, lanes.steps).replace(weights=weights)
    rows = jax.tree.map(lambda leaf: leaf.reshape(weights.size, *leaf.shape[2:]), steps)
    log_densities = obeying_labels(kernel.log_densities(rows), rows)
    log_densities = jnp.where(rows.weights > 0, log_densities, 0).reshape(k, *grid.shape)
    return grid, rows, sweep(chain, grid, log_densities, grid.fold(lanes.starts, True), weights)


def by_step(grid: Grid, array: Array) -> Array:
    """``(l, k, s)`` as ``(b, t, k)``."""
    return grid.unfold(array.swapaxes(1, 2))


@jax.jit
def smoothed(model: Any, params: Params, lanes: PackedSequences) -> Array:
    """Each step's state given its whole sequence, ``(b, t, k)``, times its weight."""
    kernel, chain = model.parts(params)
    grid, _, found = infer(kernel, chain, lanes)
    return by_step(grid, found.responsibilities)


@jax.jit
def filtered(model: Any, params: Params, lanes: PackedSequences) -> Array:
    """Each step's state given the steps so far, ``(b, t, k)``."""
    kernel, chain = model.parts(params)
    grid, _, found = infer(kernel, chain, lanes)
    return jnp.exp(by_step(grid, found.log_filtered))


@jax.jit
def best_path(model: Any, params: Params, lanes: PackedSequences) -> Array:
    """The most probable states ``(b, t)``, with -1 throughout an impossible sequence."""
    kernel, chain = model.parts(params, temperature=0.0)
    grid, _, found = infer(kernel, chain, lanes)
    chosen = by_step(grid, found.responsibilities)
    return jnp.where(chosen.any(axis=-1), chosen.argmax(axis=-1), -1)


def occupancy(params: Params, weights: Array) -> Array:
    """The share ``(k,)`` of the steps that the chain would spend in each state, left to itself.

    ``weights`` are those of the first step, the second, the next two, the next four, and so on.
    """

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        so_far, leap = carry
        following = (so_far[:, None] * leap).sum(axis=0)
        return ((so_far + following) / 2, linalg.product(leap, leap)), following

    later = lax.scan(double, (params["initial"], params["transition"]), length=len(weights) - 1)[1]
    total = weights[0] * params["initial"] + (weights[1:, None] * later).sum(axis=0)
    return total / total.sum()


def doubling_weights(lanes: PackedSequences) -> Array:
    """The ``weights`` that `occupancy` takes, for these sequences."""
    spans = 1 + (lanes.starts.shape[1] - 1).bit_length()
    span = (lanes.positions()[..., None] >= 2 ** jnp.arange(spans - 1)).sum(axis=-1)
    return jnp.zeros(spans).at[span].add(lanes.step_weights)


@functools.partial(jax.jit, static_argnames="steps")
def ahead(transition: Array, states: Array, steps: int) -> Array:
    """The distributions ``(b, steps, k)`` that follow ``states (b, k)``."""

    def move(states: Array, _: None) -> tuple[Array, Array]:
        states = numerics.matmul(states, transition)
        return states, states

    return lax.scan(move, states, length=steps)[1].swapaxes(0, 1)
