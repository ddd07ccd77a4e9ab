"""The Gaussian family. ``family`` has the parameters and Q, then come ``e_step`` and ``m_step``."""
