"""Every way to draw starting parameters for a model with components."""
