"""Hidden Markov models, fitted by the Baum-Welch algorithm."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from emjax.core import numerics, parameters
from emjax.core.data.containers import Rows
from emjax.core.data.packing import PackedSequences
from emjax.core.data.sequences import Sequences, read_sequences
from emjax.core.errors import COINCIDING, DataError, Flaw, whole_number
from emjax.core.family import Family, Kernel
from emjax.core.numerics import linalg
from emjax.core.numerics.chunks import sum_over_chunks
from emjax.core.runtime import device
from emjax.core.runtime.compilation import jit
from emjax.core.runtime.settings import entry_point
from emjax.core.types import Array, DataLike, Fixed, Key, Params, Scalar, Stats
from emjax.models.common import probabilities
from emjax.models.common.components import Temperature, merge_flaws
from emjax.models.common.data_summary import DataSummary
from emjax.models.common.flaws import coinciding_on_rows, same_transitions
from emjax.models.common.nesting import Nestable
from emjax.models.common.sequence_components import SequenceComponents
from emjax.models.hmm import starts
from emjax.models.hmm.chains import Chain, LogChain, ScaledChain
from emjax.models.hmm.forward_backward import backward_pass, best_path, filter_sequences
from emjax.models.hmm.paths import draw_path
from emjax.models.starts.components import draw_clusters
from emjax.models.starts.partition import subsample
from emjax.models.starts.recipes import choose_recipe
from emjax.models.starts.spectral import spectral_start

# The E-step works on a chunk of slots at a time. A chunk aims at this many numbers, so that it fits
# a CPU's cache or keeps an accelerator busy, but has enough slots to repay the cost of a scan.
_CPU_CHUNK_NUMBERS, _CPU_MIN_SLOTS = 2**17, 64
_ACCELERATOR_CHUNK_NUMBERS, _ACCELERATOR_MIN_SLOTS = 2**24, 1024

# With no data to give the sequences' lengths, the states' shares are those of the first few dozen
# steps, in this many spans of doubling length.
_DEFAULT_SPANS = 6


class HMMStats(NamedTuple):
    """What an HMM's E-step hands to its M-step.

    Attributes:
        initial: ``(k,)``, Nⱼ, the expected number of sequences that start in each state.
        transition: ``(k, k)``, Nᵢⱼ, the expected number of transitions from state i to state j.
        family: the family's statistics of the steps, weighted by the responsibilities γₜⱼ.
    """

    initial: Array
    transition: Array
    family: Stats


class HMM(Nestable, SequenceComponents):
    """A hidden Markov model: p(x, z) = initial[z₁] Πₜ transition[zₜ₋₁, zₜ] Πₜ p(xₜ | θ[zₜ]).

    The E-step finds each step's posterior γₜⱼ and the expected numbers Nⱼ of first states and Nᵢⱼ
    of transitions, by the forward-backward algorithm. Then

        Q = Σⱼ Nⱼ log initialⱼ + Σᵢⱼ Nᵢⱼ log transitionᵢⱼ + Σₜⱼ γₜⱼ log p(xₜ | θⱼ),

    so the M-step sets initialⱼ ∝ Nⱼ and transitionᵢⱼ ∝ Nᵢⱼ, and leaves the last sum to the family.
    The parameters are ``initial (k,)``, ``transition (k, k)`` and the family's.

    Methods that give a value for each step return it as the data was arranged: one array for one
    array, and a list for a list of sequences.

    Args:
        family: the distribution of a step given its state, such as ``em.Gaussian()``.
        n_states: k, the number of states.
        prior: an ``em.priors.Dirichlet`` on ``initial`` and on each row of ``transition``, or
            None. A ``(k, k)`` concentration applies to ``transition`` alone.

    Example:
        A short wait for Old Faithful's next eruption is always followed by a long one.

        >>> import emjax as em
        >>> waiting = em.datasets.load("geyser")[:, 0]
        >>> result = em.fit(em.HMM(em.Gaussian(), 2), waiting)
        >>> [[round(p, 1) for p in row] for row in result.params["transition"].tolist()]
        [[0.0, 1.0], [0.8, 0.2]]

    References:
        Baum, Petrie, Soules and Weiss (1970). A maximization technique occurring in the statistical
        analysis of probabilistic functions of Markov chains. Annals of Mathematical Statistics.

        Rabiner (1989). A tutorial on hidden Markov models and selected applications in speech
        recognition. Proceedings of the IEEE.
    """

    own = ("initial", "transition")

    def __init__(
        self, family: Family, n_states: int, prior: probabilities.Prior | None = None
    ) -> None:
        super().__init__(family, whole_number("n_states", n_states), prior)
        self.n_states = self.n_components
        self.scaled = False  # True on the fast path, which `shortcut` makes.

    # The E-step, Q and the M-step.

    def e_step(
        self, params: Params, data: DataLike, *, temperature: Temperature = None
    ) -> tuple[HMMStats, Scalar]:
        packed, k = self.prepare(data), self.n_states
        kernel, chain = self.parts(params, temperature)

        def of_chunk(packed: PackedSequences) -> tuple[HMMStats, Scalar]:
            rows, forward = filter_sequences(kernel, chain, packed)
            posterior = backward_pass(forward)
            if self.additive:
                sums = kernel.sums(rows, posterior.responsibilities.reshape(k, -1))
            else:
                # The M-step reads the rows again, so the statistics must be in the packed order.
                responsibilities = forward.grid.unfold(posterior.responsibilities.swapaxes(0, 1))
                sums = kernel.sums(packed.rows(), responsibilities.reshape(-1, k).T)
            stats = HMMStats(posterior.initial, posterior.transitions, sums)
            log_likelihood = forward.total_log_likelihood()
            # NaN tells `fit` to move this restart from the fast path to the stable path.
            return stats, jnp.where(posterior.valid, log_likelihood, jnp.nan)

        b, t = packed.starts.shape
        size = _slots_per_chunk(t * k * kernel.width) if self.additive else b
        stats, log_likelihood = sum_over_chunks(of_chunk, packed, size)
        return stats._replace(family=kernel.statistics(stats.family)), log_likelihood

    def q(self, params: Params, stats: HMMStats, data: DataLike) -> Scalar:
        # Σₜⱼ γₜⱼ log p(xₜ | θⱼ)
        emissions = self.family.expected_log_prob(
            self.of_family(params), stats.family, self.rows(data)
        )
        # Σⱼ Nⱼ log initialⱼ and Σᵢⱼ Nᵢⱼ log transitionᵢⱼ, where 0 log 0 = 0.
        initial = numerics.weigh(stats.initial, numerics.safe_log(params["initial"]))
        transitions = numerics.weigh(stats.transition, numerics.safe_log(params["transition"]))
        return emissions + initial.sum() + transitions.sum()

    def m_step(
        self, params: Params, stats: HMMStats, data: DataLike, *, fixed: Fixed | None = None
    ) -> Params:
        fixed = fixed or {}
        # initialⱼ = Nⱼ / Σⱼ Nⱼ and transitionᵢⱼ = Nᵢⱼ / Σⱼ Nᵢⱼ, but for a prior or fixed entries.
        chain = {}
        for name, counts in [("initial", stats.initial), ("transition", stats.transition)]:
            counts = probabilities.free_counts(counts, params[name], self.prior, fixed.get(name))
            # A state that is never left has no counts, and keeps its row of transitions.
            chain[name] = numerics.divide(counts, counts.sum(axis=-1, keepdims=True), params[name])
        chain = parameters.impose(chain, fixed, self.constraints)

        emissions = self.family.maximize(
            self.of_family(params), stats.family, self.rows(data), self.of_family(fixed)
        )
        return chain | self.from_family(emissions)

    def parts(self, params: Params, temperature: Temperature = None) -> tuple[Kernel, Chain]:
        """Set up the two halves of the E-step.

        Args:
            params: the parameters, as arrays.
            temperature: as in `e_step`.

        Returns:
            The kernel, which evaluates the emissions, and the chain, which takes one step of the
            forward or backward recursion.
        """
        kernel = self.family.kernel(self.of_family(params))
        if self.scaled and temperature is None:
            return kernel, ScaledChain(params["initial"], params["transition"])
        return kernel, LogChain(params["initial"], params["transition"], temperature)

    def shortcut(self) -> Self:
        return (super().shortcut() or self).replace(scaled=True)

    # Starts.

    def init(
        self,
        key: Key,
        data: DataLike,
        *,
        strategy: str | None = None,
        given: Fixed | None = None,
        restart: Array | None = None,
    ) -> Params:
        packed, k, given = self.prepare(data), self.n_states, given or {}
        if strategy == "spectral":
            return spectral_start(self, key, packed)
        sample_key, average_key, stage_key, cluster_key, chain_key = jax.random.split(key, 5)
        rows = packed.rows()
        index, sample = subsample(sample_key, rows, k)
        points = self.family.embed(sample)
        if strategy is None and "mean" not in given:
            points = starts.local_averages(average_key, self.family, packed, index, restart)
        if "transition" in given and rows.labels is None:
            # The states of a left-to-right model come in order, which clustering cannot know.
            left_to_right = (jnp.tril(given["transition"], -1) == 0).all()
            stages = starts.stages(stage_key, packed, k)[index]
            sample = sample.replace(labels=jnp.where(left_to_right, stages, -1))
        recipe = choose_recipe(key, strategy, restart)
        of_family, n_active = self.of_family(given), self._n_active
        clusters = draw_clusters(
            cluster_key, self.family, k, sample, points, recipe, of_family, n_active
        )
        params = starts.random_chain(chain_key, k, n_active) | self.from_family(clusters.params)
        if not given:
            return params
        # The user's values will overwrite part of this start, so order the states to suit them.
        order = starts.match_states(self.family, clusters, packed, index, given)
        return self.permute(params, order)

    def start(self, key: Key, rows: Rows, responsibilities: Array) -> Params:
        raise TypeError("An HMM describes whole sequences, so only em.Mixture can hold several.")

    # Using a fit.

    @entry_point
    def posterior(self, params: Params, data: DataLike) -> DataLike:
        """Compute the probability of each state at each step, given the whole sequence.

        Args:
            params: the parameters, such as ``result.params``.
            data: one sequence or several, in any form that `emjax.fit` takes.

        Returns:
            ``(t, k)`` for each sequence, arranged as ``data`` was.
        """
        sequences, arguments = self.read_steps(params, data)
        return sequences.arrange(sequences.unpack(smoothed(*arguments)))

    @entry_point
    def filter(self, params: Params, data: DataLike) -> DataLike:
        """Compute the probability of each state at each step, given the steps so far.

        Args:
            params: the parameters, such as ``result.params``.
            data: one sequence or several, in any form that `emjax.fit` takes.

        Returns:
            ``(t, k)`` for each sequence, arranged as ``data`` was.
        """
        sequences, arguments = self.read_steps(params, data)
        return sequences.arrange(sequences.unpack(_filtered(*arguments)))

    @entry_point
    def predict(self, params: Params, data: DataLike) -> DataLike:
        """Find the most probable path of states, by Viterbi's algorithm.

        Args:
            params: the parameters, such as ``result.params``.
            data: one sequence or several, in any form that `emjax.fit` takes.

        Returns:
            ``(t,)`` for each sequence, arranged as ``data`` was. An impossible sequence is all -1.
        """
        sequences, arguments = self.read_steps(params, data)
        return sequences.arrange(sequences.unpack(_viterbi(*arguments)))

    @entry_point
    def forecast(self, params: Params, data: DataLike, steps: int = 1) -> Array:
        """Compute the probability of each state at the steps that follow the data.

        Args:
            params: the parameters, such as ``result.params``.
            data: one sequence or several, in any form that `emjax.fit` takes.
            steps: how many steps to look ahead.

        Returns:
            ``(steps, k)`` for one sequence, and ``(b, steps, k)`` for ``b`` sequences.
        """
        sequences, (model, params, packed) = self.read_steps(params, data)
        last = sequences.at_ends(sequences.unpack(_filtered(model, params, packed)))
        ahead = _propagate(params["transition"], last, whole_number("steps", steps))
        return ahead[0] if sequences.form == "flat" and len(ahead) == 1 else ahead

    def fill_steps(self, params: Params, packed: PackedSequences) -> Array:
        posterior = smoothed(self, params, packed).reshape(-1, self.n_states)
        return self.fill_rows(params, packed.rows(), posterior.T)

    def draw_steps(self, params: Params, key: Key, rows: Rows, first: Array) -> Array:
        state_key, family_key = jax.random.split(key)
        states = draw_path(state_key, params["initial"], params["transition"], first)
        return self.draw_rows(params, family_key, states, rows.covariates)

    # Reading data.

    def read_sequences(self, data: DataLike) -> Sequences:
        return read_sequences(data, self.n_states)

    def rows(self, data: DataLike) -> Rows:
        return self.prepare(data).rows()

    def check_size(self, data_summary: DataSummary) -> None:
        # Unlike a mixture, an HMM may have more states than there are distinct values: states that
        # emit the same symbols can still differ in their transitions.
        if data_summary.n_rows < self.n_states:
            raise DataError(
                f"data has {data_summary.n_rows} steps, fewer than n_states={self.n_states}. "
                "Use fewer states."
            )
        if data_summary.distinct is not None and len(data_summary.distinct) < min(self.n_states, 2):
            raise DataError("data has 1 distinct step, so no states can be told apart.")

    # Checking a fit.

    def flaws(
        self, params: Params, data: PackedSequences, fixed: Fixed, share: Scalar | float = 1
    ) -> dict[Flaw, Array]:
        """`Model.flaws`. In a mixture of HMMs, ``share`` is this HMM's share of the sequences."""
        # Take the states' counts from the chain's expected occupancy, which needs no E-step.
        shares = _occupancy(params, _span_weights(data))
        # If the user fixed all transitions into a state, even at zero, it is not reported as empty.
        is_fixed = parameters.is_fixed(fixed, "transition", params["transition"]).all(axis=0)
        n_steps = numerics.effective_count(data.step_weights)
        counts = jnp.where(is_fixed, 1, shares) * share * n_steps
        rows = data.rows()
        pairs = coinciding_on_rows(self.family, self.of_family(params), rows, shares)
        pairs &= same_transitions(params["transition"]) & ~is_fixed
        return merge_flaws(
            self.component_flaws(params, counts, fixed),
            self.family_runaways(params, rows, fixed),
            {COINCIDING: pairs},
        )

    def shares(self, params: Params) -> Array:
        return _occupancy(params, 2.0 ** jnp.arange(_DEFAULT_SPANS))


@jit
def smoothed(model: HMM, params: Params, packed: PackedSequences) -> Array:
    """Each state's probability given the whole sequence, ``(b, t, k)``, times the step's weight."""
    _, forward = filter_sequences(*model.parts(params), packed)
    return forward.grid.unfold(backward_pass(forward).responsibilities.swapaxes(0, 1))


@jit
def _filtered(model: HMM, params: Params, packed: PackedSequences) -> Array:
    _, forward = filter_sequences(*model.parts(params), packed)
    return forward.filtered()


@jit
def _viterbi(model: HMM, params: Params, packed: PackedSequences) -> Array:
    _, forward = filter_sequences(*model.parts(params, temperature=0.0), packed)
    return forward.grid.unfold(best_path(forward))


@jit(static_argnames="steps")
def _propagate(transition: Array, states: Array, steps: int) -> Array:
    """The distributions ``(b, steps, k)`` that follow ``states (b, k)``."""
    ahead = numerics.matmul(states, transition)[:, None]
    # The first m distributions, times the matrix to the power m, are the next m.
    while ahead.shape[1] < steps:
        ahead = jnp.concatenate([ahead, numerics.matmul(ahead, transition)], axis=1)
        transition = numerics.matmul(transition, transition)
        # Squaring would double any rounding error in the rows' sums.
        transition /= transition.sum(axis=1, keepdims=True)
    return ahead[:, :steps]


def _occupancy(params: Params, span_weights: Array) -> Array:
    """The share ``(k,)`` of the steps that the chain is expected to spend in each state.

    Time is cut into spans: the first step, the second, the next two, the next four, and so on.
    Squaring the transition matrix then covers t steps in log t iterations.
    """

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        # The mean distribution over the first m steps, and the transition matrix to the power m.
        mean_so_far, power = carry
        next_span = (mean_so_far[:, None] * power).sum(axis=0)
        return ((mean_so_far + next_span) / 2, linalg.product(power, power)), next_span

    first = params["initial"], params["transition"]
    _, later = lax.scan(double, first, length=len(span_weights) - 1)
    total = span_weights[0] * params["initial"] + (span_weights[1:, None] * later).sum(axis=0)
    return total / total.sum()


def _span_weights(packed: PackedSequences) -> Array:
    """The total weight of the steps in each of `_occupancy`'s spans."""
    n_spans = 1 + (packed.starts.shape[1] - 1).bit_length()
    ends = 2 ** jnp.arange(n_spans)[:, None]
    positions = packed.positions().ravel()
    in_span = (ends // 2 <= positions) & (positions < ends)
    return jnp.where(in_span, packed.step_weights.ravel(), 0).sum(axis=1)


def _slots_per_chunk(width: int) -> int:
    """How many slots the E-step takes at once, if each needs ``width`` numbers for each restart."""
    if device.is_cpu():
        return max(_CPU_CHUNK_NUMBERS // width, _CPU_MIN_SLOTS)
    return max(_ACCELERATOR_CHUNK_NUMBERS // width, _ACCELERATOR_MIN_SLOTS)
