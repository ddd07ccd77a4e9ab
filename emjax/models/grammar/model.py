"""Probabilistic context-free grammars, fitted by the inside-outside algorithm."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from emjax.constraints import positive, simplex
from emjax.core import numerics, parameters
from emjax.core.data.containers import to_device
from emjax.core.data.packing import PackedSequences, SequenceModel
from emjax.core.data.sequences import Sequences
from emjax.core.errors import DataError, whole_number
from emjax.core.model import read_arguments, read_key
from emjax.core.numerics.chunks import map_over_chunks, sum_over_chunks
from emjax.core.runtime import device
from emjax.core.runtime.compilation import jit
from emjax.core.runtime.settings import entry_point
from emjax.core.types import Array, DataLike, Fixed, Key, KeyLike, Params, Scalar, Stats
from emjax.families.categorical import Categorical
from emjax.models.common import probabilities
from emjax.models.grammar import inside
from emjax.models.grammar.inside import Tree, Word
from emjax.models.grammar.sentences import random_sentence, read_sentences

_NAMES = ("binary", "lexical")

# The standard deviation of the logits of a random start. Nearly uniform rules would be close to a
# saddle point, at which all the symbols are alike.
_START_SPREAD = 2
# How far from 1 a user's probabilities may sum, which allows for values rounded to a few digits.
_SUM_TOLERANCE = 1e-4
# How many intermediate values one chunk of the E-step may hold: few enough to stay in a CPU's
# cache, and on an accelerator enough to keep it busy.
_CHUNK_SIZE_CPU = 2**20
_CHUNK_SIZE_ACCELERATOR = 2**24


class PCFG(SequenceModel):
    """A probabilistic context-free grammar in Chomsky normal form, fitted by inside-outside.

    Every sentence starts as symbol 0. Symbol A is rewritten as the symbols B C with probability
    ``binary[A, B, C]``, or as the word w with probability ``lexical[A, w]``. Together these sum to
    1 for each A.

    The E-step finds N, the expected number of uses of each rule. The inside algorithm gives the
    log-likelihood, and its gradient with respect to the rules' log probabilities is N, so automatic
    differentiation performs the outside pass. Then

        Q = Σ over rules of N(rule) log p(rule),

    and the M-step makes the probabilities of each symbol's rules proportional to their N.

    The data is a list of sentences. Each is a list of tokens (strings or integers), or a string of
    words with spaces between them. A token that is None stands for any word.

    Args:
        n_nonterminals: the number of symbols, ``a``.

    Example:
        Parse a sentence with a grammar in which symbol 0 becomes a noun (1) and a verb (2). To
        learn the rules from the corpus instead, call ``em.fit(em.PCFG(3), corpus)``.

        >>> import emjax as em
        >>> import numpy as np
        >>> corpus = ["dogs bark", "cats sleep"]
        >>> model = em.PCFG(3).bind(corpus)
        >>> model.vocabulary
        ('bark', 'cats', 'dogs', 'sleep')
        >>> binary = np.zeros((3, 3, 3))
        >>> binary[0, 1, 2] = 1
        >>> lexical = np.array([[0, 0, 0, 0], [0, 0.5, 0.5, 0], [0.5, 0, 0, 0.5]])
        >>> model.predict({"binary": binary, "lexical": lexical}, ["cats bark", "bark cats"])
        [(0, (1, 'cats'), (2, 'bark')), None]

    References:
        Lari and Young (1990). The estimation of stochastic context-free grammars using the
        inside-outside algorithm. Computer Speech and Language 4.

        Eisner (2016). Inside-outside and forward-backward algorithms are just backprop. Workshop on
        Structured Prediction for NLP.
    """

    # A symbol's probabilities are spread over two parameters, and a constraint applies to only one.
    # So they are declared as merely positive, and the steps normalise them.
    constraints = dict.fromkeys(_NAMES, positive)
    additive = True

    def __init__(self, n_nonterminals: int) -> None:
        self.n_nonterminals = whole_number("n_nonterminals", n_nonterminals)
        self.words = Categorical()  # Holds the vocabulary, and converts words to codes and back.
        self.scaled = False  # True on the fast path; see `shortcut`.

    @property
    def vocabulary(self) -> tuple[int | str, ...] | None:
        """The words in the order of the last axis of ``lexical``; None if the model is unbound."""
        return self.words.categories[0] if self.words.categories else None

    # The steps.

    def init(self, key: Key, data: DataLike, *, given: Fixed | None = None) -> Params:
        a, v = self.n_nonterminals, self.words.width
        noise = jax.random.normal(key, (a, a * a + v + 1))
        # Draw the binary rules' share separately, so that it does not depend on how many words
        # there are.
        binary_share = jax.nn.sigmoid(noise[:, -1:])
        binary = binary_share * jax.nn.softmax(_START_SPREAD * noise[:, : a * a])
        lexical = (1 - binary_share) * jax.nn.softmax(_START_SPREAD * noise[:, a * a : -1])
        drawn = jnp.concatenate([binary, lexical], axis=1)
        return _split(simplex.complete(drawn, _join_partial(given, _split(drawn))))

    def e_step(
        self, params: Params, data: DataLike, *, temperature: Scalar | float | None = None
    ) -> tuple[Params, Scalar]:
        packed = self.prepare(data)
        use_fast_path = self.scaled and temperature is None

        def log_likelihood(log_rules: Array, log_floor: Scalar, chunk: PackedSequences) -> Scalar:
            logs = _split(log_rules)
            if use_fast_path:
                combine = inside.combine_scaled(logs["binary"], log_floor)
            else:
                combine = inside.combine_in_log_space(logs["binary"], temperature)
            # A sentence's likelihood is symbol 0's entry for the span from its first to last word.
            from_start_symbol = _chart(logs["lexical"], combine, chunk, temperature)[:, 0]
            extra_words = jnp.arange(len(from_start_symbol))[:, None, None]
            is_sentence = chunk.starts & (extra_words == chunk.remaining())
            return numerics.weigh(is_sentence * chunk.step_weights, from_start_symbol).sum()

        def inside_outside(chunk: PackedSequences) -> tuple[Scalar, tuple[Array, Scalar]]:
            log_floor = jnp.log(probabilities.underflow_floor())
            return jax.value_and_grad(log_likelihood, (0, 1))(_log_rules(params), log_floor, chunk)

        total, gradients = sum_over_chunks(inside_outside, packed, self.chunk_lanes(packed))
        rule_counts, floor_count = gradients
        # If parses use the fast path's floor, something that matters has underflowed. Returning NaN
        # makes `fit` continue this restart on the stable path.
        is_accurate = floor_count <= numerics.epsilon() * packed.step_weights.max()
        return _split(rule_counts), jnp.where(is_accurate, total, jnp.nan)

    def q(self, params: Params, stats: Params, data: PackedSequences) -> Scalar:
        return numerics.weigh(_join(stats), _log_rules(params)).sum()

    def m_step(
        self, params: Params, stats: Params, data: PackedSequences, *, fixed: Fixed | None = None
    ) -> Params:
        fixed_rules = _join_partial(fixed, params)
        return _split(probabilities.maximize(_join(stats), _join(params), None, fixed_rules))

    # Using a fit.

    @entry_point
    def log_likelihood(self, params: Params, data: DataLike) -> Scalar:
        """Compute the log probability of a corpus, summed over all the parses of each sentence.

        Args:
            params: ``binary`` and ``lexical``, such as ``result.params``.
            data: the sentences.

        Returns:
            The total in nats, which is -inf if a sentence has no parse.
        """
        return SequenceModel.log_likelihood(self._for_params(params), params, data)

    @entry_point
    def pointwise_log_likelihood(self, params: Params, data: DataLike) -> Array:
        """Compute the log probability of each sentence, summed over all its parses.

        Args:
            params: ``binary`` and ``lexical``, such as ``result.params``.
            data: the sentences. Weights are ignored.

        Returns:
            One value in nats for each sentence, in the order given; -inf if it has no parse.
        """
        model = self._for_params(params)
        sentences = read_sentences(data)
        packed = sentences.pack(model.words.encode(sentences.table))
        steps = sentences.unpack(_log_probs_to_end(*read_arguments(model, params, packed)))
        return to_device(steps[sentences.lengths.cumsum() - sentences.lengths])

    @entry_point
    def predict(self, params: Params, data: DataLike) -> "list[Tree | None]":
        """Find each sentence's most probable parse. This cannot run under ``jit``.

        Args:
            params: ``binary`` and ``lexical``, such as ``result.params``.
            data: the sentences.

        Returns:
            One parse for each sentence, or None if it has no parse. A parse is ``(symbol, word)``
            or ``(symbol, left parse, right parse)``.
        """
        model = self._for_params(params)
        sentences = read_sentences(data)
        codes = model.words.encode(sentences.table)
        arguments = read_arguments(model, params, sentences.pack(codes))
        log_binary, packed_charts = jax.device_get(_viterbi_charts(*arguments))

        words = np.array(model.words.decode(np.nan_to_num(codes)), object)[:, 0]
        words[np.isnan(codes[:, 0])] = None
        boundaries = np.cumsum(sentences.lengths)[:-1]
        charts = np.split(sentences.unpack(packed_charts), boundaries)
        return [
            inside.best_tree(chart.transpose(1, 2, 0), log_binary, list(sentence))
            for chart, sentence in zip(charts, np.split(words, boundaries), strict=True)
        ]

    @entry_point
    def sample(
        self, params: Params, key: KeyLike, n: int, *, covariates: None = None, lengths: None = None
    ) -> list[list[Word]]:
        """Draw random sentences. This cannot run under ``jit``.

        Args:
            params: ``binary`` and ``lexical``, such as ``result.params``.
            key: an integer seed or a JAX key.
            n: the number of sentences.
            covariates: must be None; other models take it.
            lengths: must be None, because the grammar decides the length of each sentence.

        Returns:
            ``n`` lists of words.
        """
        if covariates is not None or lengths is not None:
            raise DataError("A grammar takes no covariates, and draws its sentences' own lengths.")
        model = self._for_params(params)
        rules = _join({name: np.asarray(params[name], float) for name in _NAMES})
        cumulative = np.cumsum(rules, axis=1)
        rng = np.random.default_rng(np.asarray(jax.random.key_data(read_key(key))))
        drawn = [random_sentence(cumulative, rng) for _ in range(whole_number("n", n))]
        vocabulary = model.vocabulary or range(model.words.width)
        return [[vocabulary[code] for code in sentence] for sentence in drawn]

    def _for_params(self, params: Params) -> Self:
        """Validate a user's ``params``, and return a model whose vocabulary matches them.

        A model that has seen no data takes the words to be 0 to v - 1, with v from ``lexical``.
        """
        if parameters.as_dict(params).keys() != set(_NAMES):
            raise ValueError("params must be a dict of binary (a, a, a) and lexical (a, v).")
        is_bound = self.words.sizes is not None
        a = self.n_nonterminals
        v = self.words.width if is_bound else (np.shape(params["lexical"]) or (1,))[-1]
        like = {"binary": np.empty((a, a, a)), "lexical": np.empty((a, v))}
        values = parameters.read_values("params", params, like, self.constraints)
        self.check_values("params", values)
        return self if is_bound else self.replace(words=Categorical(v))

    # Reading the data, and the other hooks.

    def check_values(self, argument: str, values: Fixed) -> None:
        if not values or numerics.is_traced(values):
            return
        # The user may give one parameter or both, with NaN for the entries that are left open. A
        # symbol's rules must sum to 1 if all of them are given, and otherwise to at most 1.
        parts = [
            value.reshape(*value.shape[:-2], -1) if name == "binary" else value
            for name, value in values.items()
        ]
        totals = sum(np.nansum(part, axis=-1) for part in parts)
        n_open = sum(np.isnan(part).sum(axis=-1) for part in parts)
        is_complete = len(parts) == len(_NAMES) and np.equal(n_open, 0)
        if (np.where(is_complete, np.abs(totals - 1), totals - 1) > _SUM_TOLERANCE).any():
            raise ValueError(
                f"{argument}: binary[A] and lexical[A] must together sum to 1 for each symbol A, "
                f"but sum to {np.round(totals, 5).tolist()}."
            )

    def _read_sequences(self, data: DataLike) -> Sequences:
        return read_sentences(data)

    def summarize(self, data: DataLike) -> Stats:
        sentences = read_sentences(data)
        return self.words.survey(sentences.table, sentences.rows)

    def adapt(self, summary: Stats) -> Self:
        return self.replace(words=self.words.tailor(summary, self.n_nonterminals))

    def prepare(self, data: DataLike) -> PackedSequences:
        if isinstance(data, PackedSequences):
            return data
        sentences = read_sentences(data)
        return sentences.pack(self.words.encode(sentences.table))

    def divisible(self, shape: tuple[int, ...]) -> bool:
        return len(shape) > 1

    def _padded_shapes(self, data: PackedSequences) -> PackedSequences:
        return data  # The work grows with the cube of a slot's length, so padding would be dear.

    def n_parameters(self, params: Params, fixed: Fixed | None = None) -> Scalar | int:
        return simplex.count(~jnp.isnan(_join_partial(fixed, params)))

    def canonical(self, params: Params, data: PackedSequences) -> Params:
        # Normalise the rules. Then keep the start symbol first, and sort the others by their
        # probability of becoming the first word of the vocabulary.
        params = _split(jnp.exp(_log_rules(params)))
        order = jnp.argsort(params["lexical"][:, 0].at[0].set(-1))
        binary = params["binary"][jnp.ix_(order, order, order)]
        return {"binary": binary, "lexical": params["lexical"][order]}

    def shortcut(self) -> Self:
        return self.replace(scaled=True)

    def chunk_lanes(self, lanes: PackedSequences) -> int:
        """Choose how many slots (rows) of the packed sentences to process at once.

        The outside pass needs every intermediate value of the inside pass, about t³ a² for a slot
        of t words, so the chunks bound the memory.

        Args:
            lanes: the prepared data.

        Returns:
            The number of slots in a chunk.
        """
        budget = _CHUNK_SIZE_CPU if device.is_cpu() else _CHUNK_SIZE_ACCELERATOR
        t = lanes.starts.shape[1]
        return max(budget // (t**3 * self.n_nonterminals**2), 1)


# The steps treat all of a symbol's rules as one distribution: a row of an array ``(a, a² + v)``.


def _join(params: Params) -> Array:
    """Put each symbol's binary and lexical rules in one row."""
    binary, lexical = params["binary"], params["lexical"]
    return numerics.namespace(params).hstack([binary.reshape(len(binary), -1), lexical])


def _join_partial(given: Fixed | None, like: Params) -> Array:
    """Apply `_join` to the ``given`` parameters, with NaN for a parameter that is absent."""
    return _join({name: jnp.full_like(like[name], jnp.nan) for name in _NAMES} | (given or {}))


def _split(rules: Array) -> Params:
    """Undo `_join`."""
    a = len(rules)
    return {"binary": rules[:, : a * a].reshape(a, a, a), "lexical": rules[:, a * a :]}


def _log_rules(params: Params) -> Array:
    """Join the rules, normalise each symbol's row, and take logarithms."""
    rules = _join(params)
    return numerics.safe_log(numerics.divide(rules, rules.sum(axis=1, keepdims=True)))


def _chart(
    log_lexical: Array,
    combine: inside.Combine,
    packed: PackedSequences,
    temperature: Scalar | float | None,
) -> Array:
    """Run the inside algorithm on packed sentences.

    Returns:
        The log probability that each symbol generates each span. The axes are ``(width - 1,
        symbol, slot, position of the span's first word)``.
    """
    b, t = packed.starts.shape
    codes = packed.steps.values.ravel()
    known_words = log_lexical[:, jnp.nan_to_num(codes).astype(int)]
    _, any_word = numerics.softmax(log_lexical.T, temperature)
    words = jnp.where(jnp.isnan(codes), any_word[:, None], known_words)
    return inside.fill_chart(words, combine, t).reshape(t, -1, b, t)


@jit
def _log_probs_to_end(model: PCFG, params: Params, packed: PackedSequences) -> Array:
    """Return the log probability that symbol 0 generates each word and the rest of its sentence."""
    logs = _split(_log_rules(params))
    combine = inside.combine_in_log_space(logs["binary"], temperature=None)

    def of_chunk(chunk: PackedSequences) -> Array:
        from_start_symbol = _chart(logs["lexical"], combine, chunk, temperature=None)[:, 0]
        return jnp.take_along_axis(from_start_symbol, chunk.remaining()[None], axis=0)[0]

    return map_over_chunks(of_chunk, packed, model.chunk_lanes(packed))


@jit
def _viterbi_charts(model: PCFG, params: Params, packed: PackedSequences) -> tuple[Array, Array]:
    """Return the binary rules' logs, and the Viterbi chart ``(slot, position, width - 1, a)``."""
    logs = _split(_log_rules(params))
    maximise = inside.combine_in_log_space(logs["binary"], temperature=0.0)

    def chart_of_chunk(chunk: PackedSequences) -> Array:
        return _chart(logs["lexical"], maximise, chunk, temperature=0.0).transpose(2, 3, 0, 1)

    return logs["binary"], map_over_chunks(chart_of_chunk, packed, model.chunk_lanes(packed))
