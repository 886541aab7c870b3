"""The inner loops of the matrices, each in a portable and a native form. Autograd never sees them."""
