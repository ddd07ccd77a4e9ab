"""Hidden Markov models, fitted by the Baum-Welch algorithm."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from emjax.core import numerics, parameters
from emjax.core.data.containers import Data, Rows, to_device
from emjax.core.data.packing import PackedSequences
from emjax.core.data.sequences import Sequences, read_sequences
from emjax.core.errors import COINCIDING, DataError, Flaw, whole_number
from emjax.core.family import Family, Kernel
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
from emjax.models.common.probabilities import Probabilities
from emjax.models.common.sequence_components import SequenceComponents
from emjax.models.hmm import starts
from emjax.models.hmm.chains import Chain, LogChain, ScaledChain
from emjax.models.hmm.forward_backward import (
    ForwardPass,
    backward_pass,
    best_path,
    filter_sequences,
)
from emjax.models.hmm.paths import draw_path
from emjax.models.hmm.propagation import occupancy, propagate, span_weights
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
            With latent covariates it is ``(b, t, k, k)``, with the transitions into each step.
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

    If the data has ``latent_covariates`` wₜ, the move from state i into step t has the
    probabilities softmaxⱼ(transition_interceptᵢⱼ + transition_coefᵢⱼ · wₜ). Then
    ``transition_intercept (k, k)`` and ``transition_coef (k, k, p)`` take the place of
    ``transition``, and their column 0 is zero.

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

    probability_names = ("initial", "transition")

    def __init__(
        self, family: Family, n_states: int, prior: probabilities.Prior | None = None
    ) -> None:
        super().__init__(family, whole_number("n_states", n_states), prior)
        self.n_states = self.n_components
        self.scaled = False  # True on the fast path, which `shortcut` makes.

    @property
    def _transitions(self) -> Probabilities:
        """The transitions: one matrix, or a regression on the latent covariates."""
        return self._probabilities[1]

    # The E-step, Q and the M-step.

    def e_step(
        self, params: Params, data: DataLike, *, temperature: Temperature = None
    ) -> tuple[HMMStats, Scalar]:
        packed, k = self.prepare(data), self.n_states
        kernel, chain = self.parts(params, temperature)

        def of_chunk(packed: PackedSequences) -> tuple[HMMStats, Scalar]:
            of_steps = self._at_steps(chain, params, packed.steps)
            rows, forward = filter_sequences(kernel, of_steps, packed)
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
        rows, (initial, transitions) = self.rows(data), self._probabilities
        return (
            # Σₜⱼ γₜⱼ log p(xₜ | θⱼ)
            self.family.expected_log_prob(self.of_family(params), stats.family, rows)
            # Σⱼ Nⱼ log initialⱼ and Σᵢⱼ Nᵢⱼ log transitionᵢⱼ
            + initial.q(params, stats.initial, rows)
            + transitions.q(params, stats.transition, rows)
        )

    def m_step(
        self, params: Params, stats: HMMStats, data: DataLike, *, fixed: Fixed | None = None
    ) -> Params:
        fixed, rows, (initial, transitions) = fixed or {}, self.rows(data), self._probabilities
        # initialⱼ = Nⱼ / Σⱼ Nⱼ and transitionᵢⱼ = Nᵢⱼ / Σⱼ Nᵢⱼ
        chain = initial.maximize(params, stats.initial, rows, fixed)
        chain |= transitions.maximize(params, stats.transition, rows, fixed)
        emissions = self.family.maximize(
            self.of_family(params), stats.family, rows, self.of_family(fixed)
        )
        return chain | self.from_family(emissions)

    def parts(self, params: Params, temperature: Temperature = None) -> tuple[Kernel, Chain]:
        """Set up the two halves of the E-step.

        Args:
            params: the parameters, as arrays.
            temperature: as in `e_step`.

        Returns:
            The kernel, which evaluates the emissions, and the chain, which takes one step of the
            forward or backward recursion. If the transitions depend on latent covariates, the
            chain has those at the covariates' mean.
        """
        kernel = self.family.kernel(self.of_family(params))
        transition = self._transitions.typical(params)
        if self.scaled and temperature is None:
            return kernel, ScaledChain(params["initial"], transition)
        return kernel, LogChain(params["initial"], transition, temperature)

    def _at_steps(self, chain: Chain, params: Params, steps: Rows) -> Chain:
        """Give ``chain`` the matrix that leads into each of ``steps``, if those differ."""
        if self.latent_design is None:
            return chain
        logs = jnp.moveaxis(self._transitions.log_probs(params, steps), -1, 0)
        return chain.with_log_transition(logs.reshape(*steps.weights.shape, *logs.shape[1:]))

    def _forward(
        self, params: Params, packed: PackedSequences, temperature: Temperature = None
    ) -> ForwardPass:
        """Run the forward pass on all the sequences at once."""
        kernel, chain = self.parts(params, temperature)
        return filter_sequences(kernel, self._at_steps(chain, params, packed.steps), packed)[1]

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
            return self._from_probs(spectral_start(self, key, packed))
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
        chain = self._from_probs(starts.random_chain(chain_key, k, n_active))
        params = chain | self.from_family(clusters.params)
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
    def forecast(
        self, params: Params, data: DataLike, steps: int = 1, *, latent_covariates: DataLike = None
    ) -> Array:
        """Compute the probability of each state at the steps that follow the data.

        Args:
            params: the parameters, such as ``result.params``.
            data: one sequence or several, in any form that `emjax.fit` takes.
            steps: how many steps to look ahead.
            latent_covariates: those of the steps ahead, if the transitions depend on them:
                ``(steps, p)``, or ``(b, steps, p)`` or a list for several sequences.

        Returns:
            ``(steps, k)`` for one sequence, and ``(b, steps, k)`` for ``b`` sequences.
        """
        sequences, (model, params, packed) = self.read_steps(params, data)
        last = sequences.at_ends(sequences.unpack(_filtered(model, params, packed)))
        b, steps = len(last), whole_number("steps", steps)
        future = self._read_future(latent_covariates, b, steps, packed.steps.latent_covariates)
        ahead = _forecast(model, params, last, future, steps)
        return ahead[0] if sequences.form == "flat" and b == 1 else ahead

    def _read_future(self, given: DataLike, b: int, steps: int, past: Array | None) -> Rows | None:
        """Validate the latent covariates of the steps ahead, given those of the ``past`` ones."""
        if given is None and past is None:
            return None
        if given is None or past is None:
            raise DataError(
                "forecast needs the latent_covariates of the steps ahead if the data has "
                "latent_covariates, and takes none otherwise."
            )
        data = self.match_covariates(Data(np.zeros((b, steps, 1)), latent_covariates=given))
        rows = read_sequences(data, takes_latent_covariates=True).rows
        if (p := rows.latent_covariates.shape[1]) != past.shape[-1]:
            raise DataError(
                f"The latent_covariates of the steps ahead have {p} columns; expected "
                f"{past.shape[-1]}, as in the data."
            )
        return to_device(jax.tree.map(lambda leaf: leaf.reshape(b, steps, *leaf.shape[1:]), rows))

    def score_steps(
        self, params: Params, packed: PackedSequences, temperature: Temperature = None
    ) -> Array:
        """Find each step's log-likelihood given the earlier ones, ``(b t,)``."""
        forward = self._forward(params, packed, temperature)
        return forward.grid.unfold(forward.log_likelihoods).ravel()

    def fill_steps(self, params: Params, packed: PackedSequences) -> Array:
        posterior = smoothed(self, params, packed).reshape(-1, self.n_states)
        return self.fill_rows(params, packed.rows(), posterior.T)

    def draw_steps(self, params: Params, key: Key, rows: Rows, first: Array) -> Array:
        state_key, family_key = jax.random.split(key)
        transition = self._transition_into(params, rows)
        states = draw_path(state_key, params["initial"], transition, first)
        return self.draw_rows(params, family_key, states, rows.covariates)

    def _transition_into(self, params: Params, steps: Rows) -> Array:
        """The matrix ``(k, k)`` that leads into all ``steps``, or else each step's own."""
        chain = LogChain(params["initial"], self._transitions.typical(params))
        return self._at_steps(chain, params, steps).transition

    # Reading data.

    def read_sequences(self, data: DataLike) -> Sequences:
        return read_sequences(data, self.n_states, takes_latent_covariates=True)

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
        rows = data.rows()
        transition = self._transitions.average(params, rows)
        shares = occupancy(params["initial"], transition, span_weights(data))
        # If the user fixed all transitions into a state, even at zero, it is not reported as empty.
        is_fixed = parameters.is_fixed(fixed, "transition", transition).all(axis=0)
        n_steps = numerics.effective_count(data.step_weights)
        counts = jnp.where(is_fixed, 1, shares) * share * n_steps
        pairs = coinciding_on_rows(self.family, self.of_family(params), rows, shares)
        pairs &= same_transitions(transition) & ~is_fixed

        def departures() -> Array:
            return self.e_step(params, data)[0].transition.sum(axis=-1).reshape(-1, self.n_states).T

        return merge_flaws(
            self.component_flaws(params, counts, fixed),
            self.family_runaways(params, rows, fixed),
            {COINCIDING: pairs},
            self._transitions.flaws(params, rows, fixed, departures),
        )

    def shares(self, params: Params) -> Array:
        transition = self._transitions.typical(params)
        return occupancy(params["initial"], transition, 2.0 ** jnp.arange(_DEFAULT_SPANS))


@jit
def smoothed(model: HMM, params: Params, packed: PackedSequences) -> Array:
    """Each state's probability given the whole sequence, ``(b, t, k)``, times the step's weight."""
    forward = model._forward(params, packed)
    return forward.grid.unfold(backward_pass(forward).responsibilities.swapaxes(0, 1))


@jit
def _filtered(model: HMM, params: Params, packed: PackedSequences) -> Array:
    return model._forward(params, packed).filtered()


@jit
def _viterbi(model: HMM, params: Params, packed: PackedSequences) -> Array:
    forward = model._forward(params, packed, temperature=0.0)
    return forward.grid.unfold(best_path(forward))


@jit(static_argnames="steps")
def _forecast(model: HMM, params: Params, states: Array, future: Rows | None, steps: int) -> Array:
    transition = params["transition"] if future is None else model._transition_into(params, future)
    return propagate(transition, states, steps)


def _slots_per_chunk(width: int) -> int:
    """How many slots the E-step takes at once, if each needs ``width`` numbers for each restart."""
    if device.is_cpu():
        return max(_CPU_CHUNK_NUMBERS // width, _CPU_MIN_SLOTS)
    return max(_ACCELERATOR_CHUNK_NUMBERS // width, _ACCELERATOR_MIN_SLOTS)
