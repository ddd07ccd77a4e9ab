import jax
import numpy as np
import pandas as pd
import pytest

import emjax as em
from emjax.core.data.sequences import read_sequences

X = np.arange(12.0).reshape(6, 2)


def read_and_pack(data):
    sequences = read_sequences(data, 3)
    return sequences, sequences.pack(sequences.table.numeric())


@pytest.mark.parametrize(
    ("data", "lengths"),
    [
        (X, [6]),
        (pd.DataFrame(X), [6]),
        (X.reshape(2, 3, 2), [3, 3]),
        (X.reshape(2, 3, 2).tolist(), [3, 3]),
        ([X[:1], X[1:]], [1, 5]),
        ((X[:2].tolist(), X[2:].tolist()), [2, 4]),
        (pd.Series([X[:2], X[2:]]), [2, 4]),
        ([pd.DataFrame(X[:4]), pd.DataFrame(X[4:])[[1, 0]]], [4, 2]),
        (em.Data(X.tolist(), lengths=[1, 2, 3]), [1, 2, 3]),
    ],
)
def test_every_form_gives_the_same_steps(data, lengths):
    sequences, packed = read_and_pack(data)
    assert sequences.lengths.tolist() == lengths
    np.testing.assert_array_equal(sequences.unpack(packed.steps.values), X)
    firsts = np.flatnonzero(sequences.unpack(packed.starts))
    np.testing.assert_array_equal(firsts, np.cumsum(lengths) - lengths)


@pytest.mark.parametrize(
    ("data", "lengths"),
    [("ACGT", [4]), (list("ACGT"), [4]), (["A", "CGT"], [1, 3]), ([["A"], list("CGT")], [1, 3])],
)
def test_text(data, lengths):
    sequences = read_sequences(data)
    assert sequences.table.cells[:, 0].tolist() == list("ACGT")
    assert sequences.lengths.tolist() == lengths


@pytest.mark.parametrize("seed", range(5))
def test_padding_is_under_half_and_weightless(seed):
    rng = np.random.default_rng(seed)
    lengths = np.ceil(rng.pareto(seed / 2 + 0.7, 40) * 5).astype(int)
    weights, n = rng.integers(1, 4, 40), lengths.sum()
    sequences, packed = read_and_pack(em.Data(np.arange(n), lengths=lengths, weights=weights))
    assert packed.starts.size < 2 * n
    assert packed.step_weights.sum() == weights @ lengths
    assert np.asarray(packed.starts)[np.asarray(packed.step_weights) == 0].all()
    np.testing.assert_array_equal(sequences.unpack(packed.steps.values)[:, 0], np.arange(n))


@pytest.mark.parametrize(
    "labels", [[0, 1, 2, -1, 0, 1], [[0, 1, 2], [-1, 0, 1]], np.array([[0, 1, 2], [-1, 0, 1]])]
)
def test_labels_come_flat_or_by_sequence(labels):
    sequences = read_sequences(em.Data([X[:3], X[3:]], labels=labels), 3)
    assert sequences.rows.labels.tolist() == [0, 1, 2, -1, 0, 1]


def test_traced_lengths_share_one_slot():
    data = em.Data(X, lengths=np.array([2, 4]), weights=np.array([3.0, 1.0]))
    packed = jax.jit(lambda data: read_and_pack(data)[1])(data)
    assert packed.starts.tolist() == [[True, False, True, False, False, False]]
    assert packed.step_weights.tolist() == [[3, 3, 1, 1, 1, 1]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (X.tolist(), r"np.array\(data\).*for s in data"),
        (["sunny", "rainy", "sunny"], "one sequence of words"),
        ([], "no rows"),
        ("", "no rows"),
        ([X, X[:0]], r"data\[1\] has no rows"),
        ([X, X[:, :1]], "same columns"),
        (np.zeros((2, 2, 2, 2)), r"\(b, t, d\)"),
        (em.Data(X, lengths=[2, 3]), "add up to 5, but there are 6"),
        (em.Data(X, lengths=[0, 6]), "at least 1"),
        (em.Data(X.reshape(2, 3, 2), lengths=[3, 3]), "already holds 2"),
        (em.Data(X, weights=np.ones(6)), "each whole sequence"),
        (em.Data([X, X], weights=[1, -1]), "frequency"),
        (em.Data([X[:2], X[2:]], labels=[[0, 0, 0], [0, 0, 0]]), r"labels\[0\] has 3 steps"),
    ],
)
def test_bad_sequences(data, message):
    with pytest.raises(em.DataError, match=message):
        read_sequences(data, 3)
