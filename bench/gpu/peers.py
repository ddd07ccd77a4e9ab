"""The cost on a GPU of gmmx's and dynamax's programs, for a batch of restarts."""

import jax
import numpy as np

from bench.gpu.compiling import Cost, cost_of


def _batched(function, params, data, restarts) -> Cost:
    """The cost of ``function(params, data)`` for so many copies of ``params``."""
    # gmmx refuses a model with an axis of restarts, so only its arrays are batched.
    leaves, structure = jax.tree.flatten(params)

    def one(leaves, data):
        return jax.tree.leaves(function(structure.unflatten(leaves), data))

    copies = [jax.ShapeDtypeStruct((restarts, *np.shape(leaf)), np.float32) for leaf in leaves]
    return cost_of(jax.vmap(one, (0, None)), copies, data)._replace(restarts=restarts)


def gmmx_iteration(n, d, k, restarts):
    from gmmx import EMFitter, GaussianMixtureModelJax

    def iterate(gmm, x):
        fitter = EMFitter()
        log_likelihood, log_responsibilities = fitter.e_step(x, gmm)
        return fitter.m_step(x, gmm, log_responsibilities), log_likelihood

    x = jax.ShapeDtypeStruct((n, d), np.float32)
    return _batched(iterate, GaussianMixtureModelJax.create(k, d), x, restarts)


def _dynamax_hmm(infer, n, k, restarts):
    def run(params, x):
        initial, transition, mean, scale = params
        densities = jax.scipy.stats.norm.logpdf(x[:, None], mean, scale).sum(axis=-1)
        return infer(initial, transition, densities)

    params = np.ones(k), np.eye(k), np.ones((k, 2)), np.ones((k, 2))
    return _batched(run, params, jax.ShapeDtypeStruct((n, 2), np.float32), restarts)


def dynamax_hmm_smoother(n, k, restarts):
    from dynamax.hidden_markov_model import parallel_hmm_smoother

    return _dynamax_hmm(parallel_hmm_smoother, n, k, restarts)


def dynamax_viterbi(n, k):
    from dynamax.hidden_markov_model import hmm_posterior_mode

    return _dynamax_hmm(hmm_posterior_mode, n, k, 1)


def dynamax_kalman_smoother(n, state, d, restarts):
    from dynamax.linear_gaussian_ssm import LinearGaussianSSM, parallel_lgssm_smoother

    params, _ = LinearGaussianSSM(state, d).initialize()
    y = jax.ShapeDtypeStruct((n, d), np.float32)
    return _batched(parallel_lgssm_smoother, params, y, restarts)
