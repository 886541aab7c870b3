"""A x, x̄ + Aᵀ w and the kernel's gradient, in a portable and a native form. Autograd never sees them."""
