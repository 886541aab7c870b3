"""Ways to compute A, Aᵀ and (A Aᵀ + μ)⁻¹ at one size, dtype and device. Autograd never looks inside."""
