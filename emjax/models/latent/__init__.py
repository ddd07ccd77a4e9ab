"""`Latent`, a model that is defined by its log joint density, and the latent variables it takes.

`model` has the EM steps. They leave every sum or integral over the latent variable to an object
from `variable` (enumeration) or from `continuous` (quadrature and importance sampling).
"""
