"""The blur of a picture: stated, checked against the picture, or estimated from it."""
