"""Two models written by hand, each with a switch that turns on one slip in its derivation.

The switch is a float, and so a leaf: all the slips of a model share its compiled programs.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, xlogy

import emjax as em


class Slippery(em.Model):
    #: Each slip, with the check that must fail and the parameters that it must blame.
    slips = {}

    def __init__(self, slip=None, unit=1.0):
        self.switch = float([None, *self.slips].index(slip))
        self.unit = unit

    def pick(self, right, **wrong):
        for slip, value in wrong.items():
            right = jnp.where(self.switch == 1 + list(self.slips).index(slip), value, right)
        return right


class Normals(Slippery):
    """A mixture of two normals with missing values, and priors on the weights and variances."""

    constraints = {"weights": em.constraints.simplex, "var": em.constraints.positive}
    slips = {
        "n_minus_1": ("stationarity", {"var"}),
        "old_mean_in_variance": ("stationarity", {"var"}),
        "uncentred_variance": ("stationarity", {"var"}),
        "deviation_for_variance": ("stationarity", {"var"}),
        "pooled_variance": ("stationarity", {"var"}),
        "variance_prior_dropped": ("stationarity", {"var"}),
        "conditional_variance_dropped": ("stationarity", {"var"}),
        "variance_1_percent_off": ("stationarity", {"var"}),
        "one_variance_off": ("stationarity", {"var"}),
        "one_variance_negative": ("constraints", {"var"}),
        "negative_variance": ("constraints", {"var"}),
        "mean_1_percent_off": ("stationarity", {"mean"}),
        "mean_off_but_variance_right": ("stationarity", {"mean"}),
        "mean_over_all_rows": ("stationarity", {"mean"}),
        "mean_not_updated": ("stationarity", {"mean"}),
        "means_swapped": ("stationarity", {"mean"}),
        "mean_is_nan": ("constraints", {"mean"}),
        "weight_prior_dropped": ("stationarity", {"weights"}),
        "posterior_mean_for_mode": ("stationarity", {"weights"}),
        "weights_unnormalised": ("constraints", {"weights"}),
        "weight_set_to_zero": ("stationarity", {"weights"}),
        "responsibilities_unnormalised": ("fisher", {"weights", "mean", "var"}),
        "responsibilities_without_weights": ("fisher", {"weights", "mean", "var"}),
        "e_step_without_conditional_variance": ("fisher", {"var"}),
        "likelihood_without_log_variance": ("fisher", {"var"}),
    }

    @staticmethod
    def data(unit=1.0):
        generator = np.random.default_rng(0)
        x = np.concatenate([generator.normal(2, 1, 120), generator.normal(6, 1.5, 180)])
        return unit * np.where(generator.random(300) < 0.1, np.nan, x)

    def init(self, key, x):
        mean = jnp.nanmean(x) + jnp.nanstd(x) * jax.random.normal(key, (2,))
        return {"weights": jnp.ones(2) / 2, "mean": mean, "var": jnp.full(2, jnp.nanvar(x))}

    def e_step(self, params, x):
        mean, var, missing = params["mean"], params["var"], jnp.isnan(x)[:, None]
        filled = jnp.where(missing, mean, jnp.nan_to_num(x)[:, None])
        log_var = self.pick(jnp.log(2 * jnp.pi * var), likelihood_without_log_variance=0.0)
        log_density = jnp.where(missing, 0, -0.5 * (log_var + (filled - mean) ** 2 / var))
        log_joint = jnp.log(params["weights"]) + log_density
        log_total = logsumexp(log_joint, axis=1, keepdims=True)
        shares = self.pick(
            jnp.exp(log_joint - log_total),
            responsibilities_unnormalised=jnp.exp(log_joint),
            responsibilities_without_weights=jax.nn.softmax(log_density, axis=1),
        )
        variance = self.pick(missing * var, e_step_without_conditional_variance=0.0)
        return (shares, filled, variance), log_total.sum()

    def q(self, params, stats, x):
        shares, filled, variance = stats
        squares = ((filled - params["mean"]) ** 2 + variance) / params["var"]
        mixing = xlogy(shares.sum(0), params["weights"]).sum()
        return mixing - 0.5 * (shares * (jnp.log(params["var"]) + squares)).sum()

    def log_prior(self, params):
        var = params["var"] / self.unit**2
        return (2 * jnp.log(params["weights"]) - jnp.log(var) - 1 / var).sum()

    def m_step(self, params, stats, x):
        shares, filled, variance = stats
        count, total = shares.sum(0), (shares * filled).sum(0)
        weights = self.pick(
            count + 2,
            weight_prior_dropped=count,
            posterior_mean_for_mode=count + 3,
            weight_set_to_zero=jnp.array([0.0, 1.0]),
        )
        weights /= self.pick(weights.sum(), weights_unnormalised=count.sum())
        best = total / count
        mean = self.pick(
            best,
            mean_1_percent_off=1.01 * best,
            mean_off_but_variance_right=1.1 * best,
            mean_over_all_rows=total / len(x),
            mean_not_updated=params["mean"],
            means_swapped=best[::-1],
            mean_is_nan=(shares * x[:, None]).sum(0) / count,
        )
        centre = self.pick(
            mean,
            old_mean_in_variance=params["mean"],
            uncentred_variance=0.0,
            mean_off_but_variance_right=best,
        )
        variance = self.pick(variance, conditional_variance_dropped=0.0)
        scatter = (shares * ((filled - centre) ** 2 + variance)).sum(0)
        var = (scatter + 2 * self.unit**2) / (count + 2)
        var = self.pick(
            var,
            n_minus_1=(scatter + 2 * self.unit**2) / (count + 1),
            deviation_for_variance=jnp.sqrt(var),
            pooled_variance=(count * var).sum() / count.sum(),
            variance_prior_dropped=scatter / count,
            variance_1_percent_off=1.01 * var,
            one_variance_off=var.at[1].mul(1.05),
            one_variance_negative=var.at[0].mul(-1),
            negative_variance=-var,
        )
        return {"weights": weights, "mean": mean, "var": var}


class Chain(Slippery):
    """A hidden Markov model of three states and four symbols, with nested parameters."""

    constraints = {"states": em.constraints.simplex, "emission": em.constraints.simplex}
    slips = {
        "transposed_transition": ("stationarity", {"states.transition"}),
        "columns_normalised": ("constraints", {"states.transition"}),
        "pseudocount_in_one_state": ("stationarity", {"emission"}),
        "e_step_doubles_one_pair": ("fisher", {"states.transition"}),
        "stray_pseudocount": ("stationarity", {"emission"}),
        "initial_from_all_steps": ("stationarity", {"states.initial"}),
        "e_step_transposes_pairs": ("fisher", {"states.transition"}),
        "e_step_drops_last_symbol": ("fisher", {"emission"}),
    }

    @staticmethod
    def data(unit=1.0):
        return np.cumsum(np.random.default_rng(0).choice([0, 1], 80, p=[0.6, 0.4])) % 4

    def init(self, key, x):
        emission = jax.nn.softmax(jax.random.normal(key, (3, 4)))
        states = {"initial": jnp.ones(3) / 3, "transition": jnp.ones((3, 3)) / 3}
        return {"states": states, "emission": emission}

    def e_step(self, params, x):
        transition, likelihoods = params["states"]["transition"], params["emission"].T[x]

        def forwards(predicted, likelihood):
            scale = predicted @ likelihood
            return predicted * likelihood / scale @ transition, (predicted, scale)

        def backwards(later, evidence):
            return transition @ (evidence * later), later

        predicted, scales = jax.lax.scan(forwards, params["states"]["initial"], likelihoods)[1]
        evidence = likelihoods / scales[:, None]
        later = jax.lax.scan(backwards, jnp.ones(3), evidence, reverse=True)[1]
        filtered = predicted * evidence
        pairs = transition * (filtered[:-1].T @ (evidence * later)[1:])
        posterior, seen = filtered * later, jax.nn.one_hot(x, 4)
        seen = self.pick(seen, e_step_drops_last_symbol=seen.at[-1].set(0))
        pairs = self.pick(
            pairs, e_step_transposes_pairs=pairs.T, e_step_doubles_one_pair=pairs.at[1, 2].mul(2)
        )
        return (posterior[0], pairs, posterior.T @ seen), jnp.log(scales).sum()

    def q(self, params, counts, x):
        tables = params["states"]["initial"], params["states"]["transition"], params["emission"]
        return sum(xlogy(count, table).sum() for count, table in zip(counts, tables, strict=True))

    def m_step(self, params, counts, x):
        first, pairs, symbols = counts
        first = self.pick(first, initial_from_all_steps=symbols.sum(1) / len(x))
        pairs = self.pick(pairs, transposed_transition=pairs.T)
        totals = self.pick(pairs.sum(1, keepdims=True), columns_normalised=pairs.sum(0))
        symbols = self.pick(
            symbols,
            stray_pseudocount=symbols + 0.01,
            pseudocount_in_one_state=symbols.at[2, 0].add(1),
        )
        states = {"initial": first, "transition": pairs / totals}
        return {"states": states, "emission": symbols / symbols.sum(1, keepdims=True)}
