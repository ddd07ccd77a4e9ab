import itertools

import jax
import numpy as np

from emjax.models.starts import matching

best_order = jax.jit(matching.best_order)
FREE = np.ones(4, bool)


def test_weights_go_to_the_counts_in_the_same_order():
    counts, weights = np.array([30.0, 10, 40, 20]), np.array([0.45, np.nan, 0.05, 0.3])
    assert list(best_order(matching.weight_scores(weights, counts), FREE)) == [2, 3, 1, 0]


def test_a_labelled_component_keeps_its_cluster():
    scores = np.roll(np.eye(4), 1, axis=1)
    assert list(best_order(scores, FREE)) == [1, 2, 3, 0]
    assert best_order(scores, np.arange(4) != 2)[2] == 2


def test_no_swap_improves_the_order_of_a_chain():
    for seed in range(20):
        scores, logs, moves = np.random.default_rng(seed).normal(size=(3, 4, 4))

        def total(order, scores=scores, logs=logs, moves=moves):
            return scores[range(4), order].sum() + (logs * moves[np.ix_(order, order)]).sum()

        order = np.array(best_order(scores, FREE, (logs, moves)))
        for a, b in itertools.combinations(range(4), 2):
            swapped = order.copy()
            swapped[[a, b]] = order[[b, a]]
            assert total(swapped) <= total(order) + 1e-5
