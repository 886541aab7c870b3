"""A and T at one size, dtype and device: their products, and whatever structure a solver can use."""
