"""What several families share.

- ``columnwise.py``: the base class for independent columns, and the sets of valid values.
- ``exponential_family.py``: the E-step and Q of any exponential family.
- ``categories.py``: the conversion between category labels and integer codes.
- ``saddlepoint.py``: log densities that stay accurate at large counts.
- ``divergences.py``: Kullback–Leibler divergences, for variational Bayes.
- ``spurious.py``: the rule that tells a spurious component from a real cluster.
"""
