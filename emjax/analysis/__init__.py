"""Checks a model's algebra, measures the precision of a fit, and compares models."""
