"""Sharing a folder out under `torchrun`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch.distributed as dist


def rank_and_count() -> tuple[int, int]:
    return int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))


@contextmanager
def together() -> Iterator[None]:
    """Wait for the others at the end, since `torchrun` stops them all once one exits with an error."""
    if not (dist.is_available() and dist.is_torchelastic_launched()):
        yield
        return
    dist.init_process_group("gloo", timeout=timedelta(days=30))
    try:
        yield
        dist.barrier()
    finally:
        dist.destroy_process_group()
