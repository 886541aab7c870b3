"""What stands in for the operations that real devices refuse, against those operations."""

import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from fsr_torch.support.devices import doubled, median, pad
from tests.accelerator import DEVICE, Accelerator

shapes = st.lists(st.integers(1, 4), min_size=5, max_size=6)


@given(shapes, st.integers(0, 4), st.booleans())
def test_median(shape, dim, keepdim):
    x = torch.randn(shape).where(torch.rand(shape) < 0.6, torch.nan)
    with Accelerator():
        found = median(x.to(DEVICE), dim, keepdim).cpu()
    torch.testing.assert_close(found, x.nanmedian(dim, keepdim).values, equal_nan=True)


@given(shapes, st.lists(st.integers(0, 2), min_size=6, max_size=6))
def test_pad(shape, sides):
    x = torch.randn(shape).mT
    with Accelerator():
        found = pad(x.to(DEVICE), sides).cpu()
    assert torch.equal(found, F.pad(x, sides))


@given(shapes)
def test_doubled(shape):
    x = torch.randn(shape[:5])
    expected = F.interpolate(x, scale_factor=2, mode="trilinear")
    torch.testing.assert_close(doubled(doubled(doubled(x, 2), 3), 4), expected)
