"""An error's remedy, applied as its reader would, gives what the reader meant."""

import re

import pytest
import torch

import fsr_torch as fsr


def remedy(call, reading):
    """The expression that the error gives for that reading of the input."""
    with pytest.raises(ValueError, match=re.escape(reading)) as error:
        call()
    return re.search(rf"(y(\.movedim\(2, 0\))?\[[^]]*\]) {re.escape(reading)}", str(error.value))[1]


@pytest.mark.parametrize(
    ("shape", "reading", "scale", "result"),
    [
        ((2, 3, 32), "for signals (B, C, N)", (1, 2), (2, 3, 1, 64)),
        ((2, 32), "for signals (B, N)", (1, 2), (2, 1, 1, 64)),
        ((32,), "for a signal (N,)", (1, 2), (1, 1, 1, 64)),
        ((3, 4, 5), "for one picture (C, H, W)", 2, (1, 3, 8, 10)),
        ((4, 5, 3), "for one picture (H, W, C)", 2, (1, 3, 8, 10)),
        ((3, 4, 5), "for grey pictures (B, H, W)", 2, (3, 1, 8, 10)),
        ((4, 5), "for one picture (H, W)", 2, (1, 1, 8, 10)),
    ],
)
def test_missing_axes(shape, reading, scale, result):
    y, op = torch.rand(shape), fsr.BlurDownsample(torch.ones(1, 3) / 3, scale)
    mended = eval(remedy(lambda: fsr.solve(y, None, op, 0.1), reading), {"y": y})
    assert fsr.solve(mended, None, op, 0.1).shape == result


@pytest.mark.parametrize(
    ("count", "reading", "shape"), [(2, "sample", (2, 1, 1, 1)), (3, "channel", (1, 3, 1, 1))]
)
def test_a_vector_of_mu_is_told_only_what_fits_its_length(count, reading, shape):
    mu = torch.ones(count)
    with pytest.raises(ValueError, match=f"per {reading}") as error:
        fsr.solve(torch.ones(2, 3, 4, 4), None, fsr.Resize(2), mu)
    (advice,) = re.findall(r"mu\.view\([^)]*\)", str(error.value))
    assert eval(advice, {"mu": mu}).shape == shape
