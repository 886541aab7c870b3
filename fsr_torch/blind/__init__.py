"""Modules that were saved whole with `torch.save` look for a name here."""
