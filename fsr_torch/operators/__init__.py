"""The degradations A, each with its adjoint and a way to invert A Aᵀ + μ."""
