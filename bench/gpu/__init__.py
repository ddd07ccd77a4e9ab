"""Measurements for a GPU: counts from its compiler anywhere, and times where there is one."""
