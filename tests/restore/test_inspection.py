"""Pictures that are no plain reductions, made by Pillow and scikit-image."""

import re

import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data

import fsr_torch as fsr
from benchmarks.spoilt import WAYS, scores
from fsr_torch.io.picture import to_tensor
from fsr_torch.metrics import psnr

PICTURES = {
    "astronaut": Image.fromarray(data.astronaut()[20:276, 100:356]),
    "coffee": Image.fromarray(data.coffee()[60:316, 150:406]),
}


@pytest.mark.filterwarnings("ignore:the picture may have been sharpened")
@pytest.mark.parametrize("name", PICTURES)
@pytest.mark.parametrize(
    "way",
    [
        "reduced by the nearest",
        "unsharp mask, strong",
        "sharpened, then JPEG 85",
        "salt and pepper",
        "scan lines",
        "*a 3×3 sharpening",
        "*one bit for each colour",
    ],
)
def test_it_is_no_worse_than_bicubic(way, name):
    small = WAYS[way](PICTURES[name], 2)
    bicubic, ours = scores(small, PICTURES[name])
    _, trusting = scores(small, PICTURES[name], filter="bicubic")
    assert trusting < ours > bicubic - 0.3


@pytest.mark.parametrize("white", [1, 4000])
def test_in_doubt_a_warning_names_options_that_only_interpolate(white):
    small = WAYS["unsharp mask, mild"](PICTURES["coffee"], 2)
    y = white * to_tensor(np.asarray(small))
    with pytest.warns(UserWarning, match="may have been sharpened") as caught:
        fsr.upscale(y, 2)
    method, noise = re.search(r"the method (\w+) and the noise (\S+),", str(caught[0].message)).groups()

    x = fsr.upscale(y, 2, method=method, noise=float(noise))
    truth = to_tensor(np.asarray(PICTURES["coffee"]))
    bicubic = to_tensor(np.asarray(small.resize((256, 256), Image.Resampling.BICUBIC)))
    assert psnr(x / white, truth) == pytest.approx(psnr(bicubic, truth), abs=0.15)
    fsr.upscale(y, 2, filter="bicubic")  # a warning would be an error here


@pytest.mark.parametrize("name", PICTURES)
def test_dither_counts_as_noise(name):
    bicubic, ours = scores(WAYS["dithered to the web's colours"](PICTURES[name], 2), PICTURES[name])
    assert ours > bicubic + 2


@pytest.mark.parametrize("scale", [2, 4])
@pytest.mark.parametrize("name", PICTURES)
def test_a_clean_picture_loses_nothing(name, scale):
    small = WAYS["clean"](PICTURES[name], scale)
    (_, ours), (_, trusting) = (scores(small, PICTURES[name], filter=f) for f in (None, "bicubic"))
    assert ours > trusting - 0.02


def test_each_picture_of_a_batch_is_judged_alone(photo):
    y = torch.cat([fsr.Resize(2)(photo), photo[..., ::2, ::2]])
    assert psnr(fsr.upscale(y, 2), torch.cat([fsr.upscale(one, 2) for one in y.split(1)])) > 70
