"""Families in which a response depends on covariates."""
