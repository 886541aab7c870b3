import numpy as np
import pytest
from skimage import data

from tests.cli.conftest import fsr  # noqa: F401


@pytest.fixture(scope="session")
def band():
    """150×170 counts of a 16-bit sensor, from a public-domain photograph."""
    return data.astronaut()[30:180, 130:300, 1].astype(np.uint16) * 37 + 500


@pytest.fixture(scope="module")
def cluster():
    """Two worker processes on the loopback address."""
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as running:
        yield running
