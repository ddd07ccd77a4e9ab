"""Normal regressions whose response is censored or truncated at some limits."""
