"""Hidden Markov models, fitted by the Baum-Welch algorithm."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics, parameters
from emjax.core.data.containers import Rows
from emjax.core.data.packing import PackedSequences
from emjax.core.data.sequences import Sequences, read_sequences
from emjax.core.errors import COINCIDING, DataError, Flaw, whole_number
from emjax.core.family import Family, Kernel
from emjax.core.numerics.chunks import sum_over_chunks
from emjax.core.types import Array, Fixed, Key, Params, Scalar, Stats
from emjax.models.common.components import effective_count, either
from emjax.models.common.data_summary import DataSummary
from emjax.models.common.nesting import Nestable
from emjax.models.common.saddles import coinciding_on_rows, move_alike
from emjax.models.hmm import inference, starts
from emjax.models.hmm.chains import Chain, LogChain, ScaledChain
from emjax.models.hmm.reading import SequenceComponents
from emjax.models.starts.components import draw_clusters
from emjax.models.starts.partition import subsample
from emjax.models.starts.recipes import choose_recipe
from emjax.models.starts.spectral import spectral_start


class HMMStats(NamedTuple):
    """The expected first states ``(k,)`` and moves ``(k, k)``, and the family's statistics."""

    initial: Array
    transition: Array
    family: Stats


class HMM(Nestable, SequenceComponents):
    """A hidden Markov model: p(x, z) = initial[z₁] Πₜ transition[zₜ₋₁, zₜ] Πₜ p(xₜ | θ[zₜ]).

    The E-step finds each step's posterior γₜⱼ and the expected numbers Nⱼ of first states and Nᵢⱼ
    of moves, by the forward-backward algorithm. Then

        Q = Σⱼ Nⱼ log initialⱼ + Σᵢⱼ Nᵢⱼ log transitionᵢⱼ + Σₜⱼ γₜⱼ log p(xₜ | θⱼ),

    so the M-step sets initialⱼ ∝ Nⱼ and transitionᵢⱼ ∝ Nᵢⱼ, and leaves the last sum to the family.
    The parameters are ``initial (k,)``, ``transition (k, k)`` and the family's.

    Methods that give a value for each step return it as the data was arranged: one array for one
    array, and a list for a list of sequences.

    Args:
        family: the distribution of a step given its state, such as ``em.Gaussian()``.
        n_states: how many states there are.
        prior: an ``em.priors.Dirichlet`` on ``initial`` and on each row of ``transition``, or
            None. A ``(k, k)`` concentration applies to ``transition`` alone.
    """

    own = ("initial", "transition")

    def __init__(self, family: Family, n_states: int, prior: Any = None) -> None:
        super().__init__(family, whole_number("n_states", n_states), prior)
        self.n_states = self.n_components
        self.scaled = False

    # The steps. Q and the M-step are those of any `ComponentModel`.

    def init(
        self,
        key: Key,
        data: Any,
        *,
        strategy: str | None = None,
        given: Fixed | None = None,
        restart: Array | None = None,
    ) -> Params:
        if strategy == "spectral":
            return spectral_start(self, key, self.prepare(data))
        lanes, k, keys = self.prepare(data), self.n_states, jax.random.split(key, 5)
        rows, given = lanes.rows(), given or {}
        index, sample = subsample(keys[0], rows, k)
        points = self.family.embed(sample)
        if strategy is None and "mean" not in given:
            points = starts.in_context(keys[1], self.family, rows, index, restart)
        if "transition" in given and rows.labels is None:
            # The states of a left-to-right model come in order, which clustering cannot know.
            ordered = (jnp.tril(given["transition"], -1) == 0).all()
            stages = starts.stages(keys[2], lanes, k)[index]
            sample = sample.replace(labels=jnp.where(ordered, stages, -1))
        recipe, theirs = choose_recipe(key, strategy, restart), self.of_family(given)
        clusters = draw_clusters(keys[3], self.family, k, sample, points, recipe, theirs)
        params = starts.random_chain(keys[4], k) | self.from_family(clusters.params)
        if not given:
            return params
        return self.permute(params, starts.match_states(self.family, clusters, lanes, index, given))

    def e_step(
        self, params: Params, data: Any, *, temperature: Any = None
    ) -> tuple[HMMStats, Scalar]:
        lanes = self.prepare(data)
        kernel, chain = self.parts(params, temperature)

        def over(lanes: PackedSequences) -> tuple[HMMStats, Scalar]:
            grid, rows, found = inference.infer(kernel, chain, lanes)
            shares = found.responsibilities
            total = numerics.weigh(rows.weights, found.log_likelihoods.ravel()).sum()
            if self.additive:
                sums = kernel.sums(rows, shares.swapaxes(0, 1).reshape(self.n_states, -1))
            else:  # The M-step reads the rows again, in the lanes' order.
                shares = inference.by_step(grid, shares).reshape(-1, self.n_states)
                sums = kernel.sums(lanes.rows(), shares.T)
            stats = HMMStats(found.initial, found.transitions, sums)
            return stats, jnp.where(found.trusted, total, jnp.nan)

        b, t = lanes.starts.shape
        size = _chunk_lanes(t * self.n_states * kernel.width) if self.additive else b
        stats, log_likelihood = sum_over_chunks(over, lanes, size)
        return stats._replace(family=kernel.statistics(stats.family)), log_likelihood

    def parts(self, params: Params, temperature: Any = None) -> tuple[Kernel, Chain]:
        """The arithmetic of the emissions and of the states."""
        kernel = self.family.kernel(self.of_family(params))
        if self.scaled and temperature is None:
            return kernel, ScaledChain(params["initial"], params["transition"])
        return kernel, LogChain(params["initial"], params["transition"], temperature)

    # Using a fit.

    def posterior(self, params: Params, data: Any) -> Any:
        """The probability of each state at each step given the whole sequence, ``(t, k)``."""
        sequences, arguments = self.read_steps(params, data)
        return sequences.arrange(sequences.unpack(inference.smoothed(*arguments)))

    def filter(self, params: Params, data: Any) -> Any:
        """The probability of each state at each step given the steps so far, ``(t, k)``."""
        sequences, arguments = self.read_steps(params, data)
        return sequences.arrange(sequences.unpack(inference.filtered(*arguments)))

    def predict(self, params: Params, data: Any) -> Any:
        """The most probable path of states ``(t,)``, by Viterbi's algorithm; -1 if none exists."""
        sequences, arguments = self.read_steps(params, data)
        return sequences.arrange(sequences.unpack(inference.best_path(*arguments)))

    def forecast(self, params: Params, data: Any, steps: int = 1) -> Array:
        """The probability of each state at each of the next ``steps`` steps.

        It is ``(steps, k)`` for one sequence, and ``(b, steps, k)`` for several.
        """
        sequences, (model, params, lanes) = self.read_steps(params, data)
        last = sequences.at_ends(sequences.unpack(inference.filtered(model, params, lanes)))
        ahead = inference.ahead(params["transition"], last, whole_number("steps", steps))
        return ahead[0] if sequences.form == "flat" and len(ahead) == 1 else ahead

    def fill_steps(self, params: Params, lanes: PackedSequences) -> Array:
        posterior = inference.smoothed(self, params, lanes).reshape(-1, self.n_states)
        return self.fill_rows(params, lanes.rows(), posterior.T)

    def draw_steps(self, params: Params, key: Key, rows: Rows, first: Array) -> Array:
        cumulative = jnp.cumsum(jnp.vstack([params["transition"], params["initial"]]), axis=1)

        def move(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            row = cumulative[jnp.where(inputs[0], -1, state)]
            state = (row < (1 - inputs[1]) * row[-1]).sum(dtype=jnp.int32)
            return state, state

        state_key, family_key = jax.random.split(key)
        chances = jax.random.uniform(state_key, first.shape)
        states = lax.scan(move, jnp.int32(0), (first, chances))[1]
        return self.draw_rows(params, family_key, states, rows.covariates)

    # Hooks.

    def read_sequences(self, data: Any) -> Sequences:
        return read_sequences(data, self.n_states)

    def rows(self, data: Any) -> Rows:
        return self.prepare(data).rows()

    def check_size(self, data_summary: DataSummary) -> None:
        # States may share their few symbols and still differ in what follows them.
        if data_summary.n_rows < self.n_states:
            raise DataError(
                f"data has {data_summary.n_rows} steps, fewer than n_states={self.n_states}. "
                "Use fewer states."
            )
        if data_summary.distinct is not None and len(data_summary.distinct) < min(self.n_states, 2):
            raise DataError("data has 1 distinct step, so no states can be told apart.")

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        raise TypeError("An HMM describes whole sequences, so only em.Mixture can hold several.")

    def flaws(
        self, params: Params, data: PackedSequences, fixed: Fixed, share: Any = 1
    ) -> dict[Flaw, Array]:
        # As a mixture is judged by its weights, so the chain is by its occupancy: no E-step.
        shares = inference.occupancy(params, inference.doubling_weights(data))
        # A state whose way in was fixed, even at zero, says nothing about how the fit went.
        held = parameters.is_fixed(fixed, "transition", params["transition"]).all(axis=0)
        counts = jnp.where(held, 1, shares) * share * effective_count(data.step_weights)
        flaws = self.component_flaws(params, counts, fixed)
        rows = data.rows()
        pairs = coinciding_on_rows(self.family, self.of_family(params), rows, shares)
        pairs &= move_alike(params["transition"]) & ~held
        return either(flaws, self.family_runaways(params, rows, fixed), {COINCIDING: pairs})

    def shares(self, params: Params) -> Array:
        return inference.occupancy(params, 2.0 ** jnp.arange(6))

    def shortcut(self) -> Self:
        return (super().shortcut() or self).replace(scaled=True)


def _chunk_lanes(width: int) -> int:
    """How many lanes to take at once when each needs ``width`` numbers for each restart."""
    return max(2**17 // width, 64) if jax.default_backend() == "cpu" else max(2**24 // width, 1024)
