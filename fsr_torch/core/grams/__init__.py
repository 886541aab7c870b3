"""The Gram matrix A Aᵀ, with one class for each structure that makes it easy to invert."""
