"""PCFG, against the enumeration of all parses."""

import functools
import math

import jax
import numpy as np
import pytest

import emjax as em

MODEL = em.PCFG(2)
RULES = np.random.default_rng(0).dirichlet(np.ones(7), 2) * [[1] * 7, [0] + [1] * 6]
RULES /= RULES.sum(axis=1, keepdims=True)
PARAMS = {"binary": RULES[:, :4].reshape(2, 2, 2), "lexical": RULES[:, 4:]}
SENTENCES = [["b", "a", "c", "a"], ["c"], ["a", "b"], ["a", "c", "c"]]
BOUND = MODEL.bind(SENTENCES)
e_step = jax.jit(lambda model, params, data: model.e_step(params, data))


@functools.cache
def parses(symbol, words):
    """Every parse, with its probability and the number of times that it uses each rule."""

    def use(rule):
        return np.eye(14)[7 * symbol + rule].reshape(2, 7)

    if len(words) == 1:
        rule = 4 + "abc".index(words[0])
        return [((symbol, words[0]), RULES[symbol, rule], use(rule))]
    return [
        ((symbol, left, right), RULES[symbol, rule] * p * q, use(rule) + uses + more)
        for split in range(1, len(words))
        for rule in range(4)
        for left, p, uses in parses(rule // 2, words[:split])
        for right, q, more in parses(rule % 2, words[split:])
    ]


def likelihood(sentence):
    return sum(p for _, p, _ in parses(0, tuple(sentence)))


@pytest.mark.parametrize("model", [BOUND, BOUND.shortcut()], ids=["stable", "fast"])
def test_likelihood_and_counts_equal_enumeration(model, precision):
    weights, tolerance = [1, 2, 0, 3], 1e-5 if precision == "float32" else 1e-11
    stats, found = e_step(model, PARAMS, model.prepare(em.Data(SENTENCES, weights=weights)))
    expected = weights @ np.log([likelihood(sentence) for sentence in SENTENCES])
    np.testing.assert_allclose(found, expected, rtol=tolerance)
    counts = sum(
        weight * p / likelihood(sentence) * uses
        for weight, sentence in zip(weights, SENTENCES, strict=True)
        for _, p, uses in parses(0, tuple(sentence))
    )
    found = np.hstack([stats["binary"].reshape(2, 4), stats["lexical"]])
    np.testing.assert_allclose(found, counts, rtol=tolerance)


def test_the_best_parse_equals_enumeration():
    found = BOUND.predict(PARAMS, [" ".join(words) for words in SENTENCES])
    for words, tree in zip(SENTENCES, found, strict=True):
        probs = {parse: p for parse, p, _ in parses(0, tuple(words))}
        assert probs[tree] == pytest.approx(max(probs.values()))


def test_an_unknown_word_is_summed_over():
    expected = np.log(sum(likelihood(["a", word]) for word in "abc") * likelihood(["c", "b"]))
    found = BOUND.log_likelihood(PARAMS, [["a", None], ["c", "b"]])
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_forty_words_do_not_underflow():
    # Symbol 0 has a Catalan number of equally likely parses, and symbol 1 dwarfs it on every span.
    binary = np.zeros((2, 2, 2))
    binary[0, 0, 0] = binary[1, 1, 1] = 0.4
    params = {"binary": binary, "lexical": np.array([[1e-4, 0.6 - 1e-4], [0.6, 0]])}
    expected = math.log(math.comb(78, 39) // 40) + 39 * math.log(0.4) + 40 * math.log(1e-4)
    np.testing.assert_allclose(MODEL.log_likelihood(params, [[0] * 40]), expected, rtol=1e-5)
    fast = MODEL.bind([[0, 1]]).shortcut()
    assert np.isnan(e_step(fast, params, fast.prepare([[0] * 40]))[1])
    impossible = params | {"lexical": np.array([[0, 0.6], [0.6, 0]])}
    assert MODEL.log_likelihood(impossible, [[0] * 40]) == -np.inf


@pytest.mark.slow
def test_relearns_a_small_grammar():
    # S -> A B | A S, A -> a | b, B -> c
    binary = np.zeros((3, 3, 3))
    binary[0, 1, 2], binary[0, 1, 0] = 0.7, 0.3
    truth = {"binary": binary, "lexical": np.array([[0, 0, 0], [0.6, 0.4, 0], [0, 0, 1.0]])}
    model = em.PCFG(3).bind(SENTENCES)
    corpus = model.sample(truth, 0, 100)
    assert abs(np.mean([len(words) for words in corpus]) - (1 + 1 / 0.7)) < 0.25
    result = em.fit(em.PCFG(3), corpus, restarts=4, max_iter=300)
    assert 0 <= result.log_likelihood - model.log_likelihood(truth, corpus) < 8
    assert result.model.vocabulary == ("a", "b", "c")
    assert result.n_parameters == 33


def test_free_rules_share_what_the_fixed_leave():
    counts = {"binary": np.ones((2, 2, 2)), "lexical": np.full((2, 3), 2.0)}
    fixed = {"lexical": np.array([[0.2, np.nan, np.nan], [np.nan] * 3])}
    new = jax.jit(lambda: BOUND.m_step(PARAMS, counts, None, fixed=fixed))()
    np.testing.assert_allclose(new["binary"], 0.1, rtol=1e-6)
    np.testing.assert_allclose(new["lexical"], 0.2, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BOUND.predict(PARAMS, [["a", "z"]]), "'z'.*one of the categories"),
        (lambda: BOUND.predict(PARAMS, [["a"], []]), r"data\[1\] has no rows"),
        (lambda: BOUND.predict(PARAMS, ["a", "b"]), r"pass \[data\]"),
        (lambda: BOUND.sample(PARAMS | {"lexical": np.ones((2, 3))}, 0, 1), "together sum to 1"),
        (lambda: em.PCFG(1).sample({"binary": [[[1.0]]], "lexical": [[0]]}, 0, 1), "need not end"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_each_sentence_has_the_probability_of_all_its_parses(precision):
    data = em.Data(SENTENCES, weights=[2, 0, 1, 1])
    expected = [sum(p for _, p, _ in parses(0, tuple(words))) for words in SENTENCES]
    found = jax.jit(lambda params: BOUND.pointwise_log_likelihood(params, data))(PARAMS)
    np.testing.assert_allclose(found, np.log(expected), rtol=1e-5)
