"""The inner loops of the matrices, which the back ends hand out. Autograd never sees them."""
