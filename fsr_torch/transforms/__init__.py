"""Linear maps T for the penalty μ‖T x − v‖², each with a basis in which TᵀT is diagonal."""
