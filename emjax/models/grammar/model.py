"""Probabilistic context-free grammars, fitted by the inside-outside algorithm."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from emjax.constraints import positive, simplex
from emjax.core import numerics, parameters
from emjax.core.data.packing import PackedSequences, SequenceModel
from emjax.core.errors import DataError, whole_number
from emjax.core.model import read_arguments, read_key
from emjax.core.numerics.chunks import map_over_chunks, sum_over_chunks
from emjax.core.types import Array, Fixed, Key, Params, Scalar, Stats
from emjax.families.categorical import Categorical
from emjax.models.common import probabilities
from emjax.models.grammar import inside, trees
from emjax.models.grammar.sentences import read_sentences

_NAMES = ("binary", "lexical")


class PCFG(SequenceModel):
    """A probabilistic context-free grammar in Chomsky normal form, in which symbol 0 starts.

    Symbol A becomes the symbols B C with probability ``binary[A, B, C]``, or the word w with
    probability ``lexical[A, w]``; together these sum to 1 for each A. The inside pass sums over a
    sentence's parses, and the gradient of that log-likelihood in the rules' logarithms is the
    expected number of uses N of each rule, so autodiff is the outside pass. Then

        Q = Σ N(rule) log p(rule),

    which is largest with each symbol's rules in proportion to their N.

    The data is a list of sentences, each a list of tokens (strings or integers) or a string of
    words. A token that is None stands for any word.

    Args:
        n_nonterminals: the number of symbols ``a``.
    """

    # A constraint cannot span two parameters, so the steps normalise what they are given.
    constraints = dict.fromkeys(_NAMES, positive)
    additive = True

    def __init__(self, n_nonterminals: int) -> None:
        self.n_nonterminals = whole_number("n_nonterminals", n_nonterminals)
        self.words = Categorical()
        self.scaled = False

    @property
    def vocabulary(self) -> tuple[int | str, ...] | None:
        """The words in the order of the last axis of ``lexical``, once bound to data."""
        return self.words.categories[0] if self.words.categories else None

    # The steps.

    def init(self, key: Key, data: Any, *, given: Fixed | None = None) -> Params:
        a, v = self.n_nonterminals, self.words.width
        # Near-uniform rules are near a saddle at which all symbols are alike, so these are not.
        noise = jax.random.normal(key, (a, a * a + v + 1))
        share = jax.nn.sigmoid(noise[:, -1:])
        binary, lexical = (jax.nn.softmax(2 * x) for x in jnp.split(noise[:, :-1], [a * a], axis=1))
        drawn = _split(jnp.concatenate([share * binary, (1 - share) * lexical], axis=1))
        return _split(simplex.complete(_join(drawn), _join_given(given, drawn)))

    def e_step(
        self, params: Params, data: Any, *, temperature: Any = None
    ) -> tuple[Params, Scalar]:
        lanes, scaled = self.prepare(data), self.scaled and temperature is None

        def log_likelihood(log_rules: Array, log_floor: Scalar, lanes: PackedSequences) -> Scalar:
            logs = _split(log_rules)
            combine = (
                inside.by_products(logs["binary"], log_floor)
                if scaled
                else inside.in_logs(logs["binary"], temperature)
            )
            roots = _chart(logs["lexical"], combine, lanes, temperature)[:, 0]
            is_sentence = lanes.starts & (
                jnp.arange(len(roots))[:, None, None] == lanes.remaining()
            )
            return numerics.weigh(is_sentence * lanes.step_weights, roots).sum()

        def over(lanes: PackedSequences) -> tuple[Scalar, tuple[Array, Scalar]]:
            log_floor = jnp.log(probabilities.underflow_floor())
            return jax.value_and_grad(log_likelihood, (0, 1))(_log_rules(params), log_floor, lanes)

        total, (counts, doubt) = sum_over_chunks(over, lanes, self.chunk_lanes(lanes))
        trusted = doubt <= numerics.epsilon() * lanes.step_weights.max()
        return _split(counts), jnp.where(trusted, total, jnp.nan)

    def q(self, params: Params, stats: Params, data: Any) -> Scalar:
        return numerics.weigh(_join(stats), _log_rules(params)).sum()

    def m_step(
        self, params: Params, stats: Params, data: Any, *, fixed: Fixed | None = None
    ) -> Params:
        held = _join_given(fixed, params)
        return _split(probabilities.maximize(_join(stats), _join(params), None, held))

    # Using a fit.

    def log_likelihood(self, params: Params, data: Any) -> Scalar:
        return SequenceModel.log_likelihood(self._given(params), params, data)

    def predict(self, params: Params, data: Any) -> list[trees.Tree | None]:
        """Each sentence's most probable parse, or None if it has none.

        A parse is ``(symbol, word)`` or ``(symbol, left parse, right parse)``.
        """
        model, sentences = self._given(params), read_sentences(data)
        codes = model.words.encode(sentences.table)
        log_binary, charts = jax.device_get(
            _best_charts(*read_arguments(model, params, sentences.lanes(codes)))
        )
        words: Any = model.words.decode(np.nan_to_num(codes)).astype(object)[:, 0]
        words[np.isnan(codes[:, 0])] = None
        cuts = np.cumsum(sentences.lengths)[:-1]
        pairs = zip(np.split(sentences.unpack(charts), cuts), np.split(words, cuts), strict=True)
        return [
            trees.best_tree(chart.transpose(1, 2, 0), log_binary, list(one)) for chart, one in pairs
        ]

    def sample(
        self, params: Params, key: Any, n: int, *, covariates: Any = None, lengths: Any = None
    ) -> list[list[Any]]:
        """``n`` random sentences, as lists of words. It runs on the host."""
        if covariates is not None or lengths is not None:
            raise DataError("A grammar takes no covariates, and draws its sentences' own lengths.")
        model = self._given(params)
        rules = _join({name: np.asarray(params[name], float) for name in _NAMES})
        cumulative = np.cumsum(rules, axis=1)
        random = np.random.default_rng(np.asarray(jax.random.key_data(read_key(key))))
        drawn = [trees.random_sentence(cumulative, random) for _ in range(whole_number("n", n))]
        vocabulary = model.vocabulary or range(model.words.width)
        return [[vocabulary[code] for code in sentence] for sentence in drawn]

    def _given(self, params: Params) -> Self:
        """The model for a user's ``params``. If it is unbound, words are codes from 0."""
        a, known = self.n_nonterminals, self.words.sizes is not None
        if parameters.as_dict(params).keys() != set(_NAMES):
            raise ValueError("params must be a dict of binary (a, a, a) and lexical (a, v).")
        v = self.words.width if known else (np.shape(params["lexical"]) or (1,))[-1]
        like = {"binary": np.empty((a, a, a)), "lexical": np.empty((a, v))}
        self.check_values(
            "params", parameters.read_values("params", params, like, self.constraints)
        )
        return self if known else self.replace(words=Categorical(v))

    # Hooks.

    def check_values(self, argument: str, values: Fixed) -> None:
        if not values or numerics.is_traced(values):
            return
        flat = [v.reshape(*v.shape[: -2 if n == "binary" else -1], -1) for n, v in values.items()]
        totals = sum(np.nansum(part, axis=-1) for part in flat)
        whole = len(flat) == 2 and np.equal(sum(np.isnan(part).any(axis=-1) for part in flat), 0)
        if (np.where(whole, np.abs(totals - 1), totals - 1) > 1e-4).any():
            raise ValueError(
                f"{argument}: binary[A] and lexical[A] must together sum to 1 for each symbol A, "
                f"but sum to {np.round(totals, 5).tolist()}."
            )

    def summarize(self, data: Any) -> Stats:
        return self.words.survey(*read_sentences(data)[:2])

    def adapt(self, summary: Stats) -> Self:
        return self.replace(words=self.words.tailor(summary, self.n_nonterminals))

    def prepare(self, data: Any) -> PackedSequences:
        if isinstance(data, PackedSequences):
            return data
        sentences = read_sentences(data)
        return sentences.lanes(self.words.encode(sentences.table))

    def divisible(self, shape: tuple[int, ...]) -> bool:
        return len(shape) > 1

    def n_parameters(self, params: Params, fixed: Fixed | None = None) -> Any:
        return simplex.count(~jnp.isnan(_join_given(fixed, params)))

    def canonical(self, params: Params, data: Any) -> Params:
        params = _split(jnp.exp(_log_rules(params)))
        order = jnp.argsort(params["lexical"][:, 0].at[0].set(-1))
        binary = params["binary"][jnp.ix_(order, order, order)]
        return {"binary": binary, "lexical": params["lexical"][order]}

    def shortcut(self) -> Self:
        return self.replace(scaled=True)

    def chunk_lanes(self, lanes: PackedSequences) -> int:
        """How many lanes to take at once: the outside pass keeps all that the inside pass made."""
        budget = 2**20 if jax.default_backend() == "cpu" else 2**24
        return max(budget // (lanes.starts.shape[1] ** 3 * self.n_nonterminals**2), 1)


def _join(params: Params) -> Array:
    """Each symbol's rules side by side, ``(a, a² + v)``."""
    binary, lexical = params["binary"], params["lexical"]
    return numerics.namespace(params).hstack([binary.reshape(len(binary), -1), lexical])


def _join_given(given: Fixed | None, like: Params) -> Array:
    """`_join` of some entries, with NaN for the rest."""
    return _join({name: jnp.full_like(like[name], jnp.nan) for name in _NAMES} | (given or {}))


def _split(rules: Array) -> Params:
    a = len(rules)
    return {"binary": rules[:, : a * a].reshape(a, a, a), "lexical": rules[:, a * a :]}


def _log_rules(params: Params) -> Array:
    rules = _join(params)
    return numerics.safe_log(numerics.divide(rules, rules.sum(axis=1, keepdims=True)))


def _chart(
    log_lexical: Array, combine: inside.Combine, lanes: PackedSequences, temperature: Any
) -> Array:
    """The logs ``(width - 1, a, b, t)`` of each symbol's chance to become each span."""
    codes, (b, t) = lanes.steps.values.ravel(), lanes.starts.shape
    any_word = numerics.softmax(log_lexical.T, temperature)[1]
    words = log_lexical[:, jnp.nan_to_num(codes).astype(int)]
    words = jnp.where(jnp.isnan(codes), any_word[:, None], words)
    return inside.inside(words, combine, t).reshape(t, -1, b, t)


@jax.jit
def _best_charts(model: PCFG, params: Params, lanes: PackedSequences) -> tuple[Array, Array]:
    """The logs of the binary rules, and the Viterbi chart as ``(b, t, width - 1, a)``."""
    logs = _split(_log_rules(params))

    def over(lanes: PackedSequences) -> Array:
        chart = _chart(logs["lexical"], inside.in_logs(logs["binary"], 0.0), lanes, 0.0)
        return chart.transpose(2, 3, 0, 1)

    return logs["binary"], map_over_chunks(over, lanes, model.chunk_lanes(lanes))
