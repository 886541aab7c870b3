"""Tiny networks with random weights, as other people's files hold them."""

import torch
from spandrel.architectures import ESRGAN, Compact, SwinIR
from torch import nn


def plain(scale=2, channels=3):
    return nn.Sequential(nn.Conv2d(channels, channels * scale**2, 3, padding=1), nn.PixelShuffle(scale))


def compact(scale=4, channels=3):
    return Compact.Compact(num_in_ch=channels, num_out_ch=channels, num_feat=8, num_conv=2, upscale=scale)


def unshuffling():
    """It needs even sizes."""
    return ESRGAN.ESRGAN(in_nc=12, num_filters=8, num_blocks=1, scale=4, shuffle_factor=2)


def transformer():
    """It has a least size, and no float16."""
    options = {"embed_dim": 12, "depths": [2], "num_heads": [2], "window_size": 4, "img_size": 16}
    return SwinIR.SwinIR(upscale=2, upsampler="pixelshuffledirect", **options)


def stored(network, path):
    torch.save({"params_ema": network.state_dict()}, path)
    return path
