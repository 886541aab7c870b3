"""Set-up that the tests and the examples in docstrings share."""

import pytest
import torch
from hypothesis import HealthCheck, settings

import fsr_torch

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _seed_and_names(doctest_namespace):
    torch.manual_seed(0)
    doctest_namespace.update(fsr=fsr_torch, torch=torch)
