"""The unrolled network for photon counts: microscope stacks, stars and beads."""
