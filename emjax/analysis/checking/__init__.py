"""`check`, which tests the algebra of a model by automatic differentiation."""
