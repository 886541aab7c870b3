"""ADMM with the closed form as its x-step, and its regularisers."""
