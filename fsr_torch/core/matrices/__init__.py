"""A at one size, dtype and device, with what it knows of its Gram matrix A Aᵀ."""
