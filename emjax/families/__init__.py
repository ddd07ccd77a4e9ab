"""Families: the distributions of single components, shared by mixtures and hidden Markov models.

Each public family has a file or a folder of its own, and ``common/`` holds what several share.
``poisson.py`` is the shortest complete example. The interface is `emjax.core.family.Family`.
"""
