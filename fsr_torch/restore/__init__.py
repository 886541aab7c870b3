"""From a picture to a larger one, with no tuning."""
