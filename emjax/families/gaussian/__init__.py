"""The Gaussian family.

To check a Gaussian mixture against a textbook, read three files:

- ``e_step.py``: the log density of each row, and each component's weighted moments.
- ``family.py``: the parameters, Q, and the updates of the mean and the covariance.
- ``emjax/models/mixture.py``: the responsibilities, and the weights' Q and M-step.

The other files extend those steps, or compute the same numbers faster:

- ``m_step.py``: the M-step when there is a prior or some entries are fixed.
- ``prior.py``: the normal-inverse-Wishart distribution.
- ``missing.py``: the distribution of a row's missing cells given its observed ones.
- ``covariance.py``: matrix arithmetic for full, tied, diagonal and spherical covariances.
- ``structures.py``: mclust's 14 covariance models, as constraints on the covariances.
- ``structured_m_step.py``: the covariances' M-step in those models.
- ``e_step_fast.py``: the E-step as two matrix products, which all restarts share.
- ``whitening.py``: the coordinates in which the fast E-step works.
- ``start.py``: the moments from which a fit starts.
- ``degeneracy.py``: the tests for singular and spurious components.
"""
