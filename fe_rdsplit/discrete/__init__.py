"""The discretisation in space: weights, coefficients, forms, the state and its diagnostics."""
