"""The training of the light network, on scenes and PSFs that it draws itself."""
