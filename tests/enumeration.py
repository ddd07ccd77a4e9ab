"""Hidden Markov inference by listing every path, in float64."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp


class Enumerated(NamedTuple):
    log_likelihood: float
    posterior: np.ndarray
    transitions: np.ndarray
    best_path: np.ndarray
    transitions_by_step: np.ndarray


def enumerate_paths(params, log_densities, temperature=1.0):
    """Infer the states of one sequence from its ``log_densities (t, k)``.

    The transition is ``(k, k)``, or ``(t, k, k)`` with the matrix that leads into each step.
    """
    t, k = log_densities.shape
    paths = np.array(list(itertools.product(range(k), repeat=t)))
    with np.errstate(divide="ignore"):
        initial, transition = np.log(params["initial"]), np.log(params["transition"])
    moves = np.broadcast_to(transition, (t, k, k))[np.arange(1, t), paths[:, :-1], paths[:, 1:]]
    logs = initial[paths[:, 0]] + moves.sum(axis=1)
    logs = (logs + log_densities[np.arange(t), paths].sum(axis=1)) / temperature
    chances, states = np.exp(logs - logsumexp(logs)), np.eye(k)[paths]
    by_step = np.einsum("p,pti,ptj->tij", chances, states[:, :-1], states[:, 1:])
    return Enumerated(
        temperature * logsumexp(logs),
        np.einsum("p,ptk->tk", chances, states),
        by_step.sum(axis=0),
        paths[logs.argmax()],
        np.concatenate([np.zeros((1, k, k)), by_step]),
    )
