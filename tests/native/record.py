"""Write down the calls that some solves make to the native kernel, with their results, for replay.cpp.

The solves themselves are checked against the portable form in float64, so the results are known to be right.
"""

import copy
import ctypes
import struct
from unittest import mock

import torch

import fsr_torch as fsr
from fsr_torch.native import library
from fsr_torch.native.loading import Loaded, load
from fsr_torch.restore.frames.pieces import Optics, Piece
from tests import dense

NUMBER, BUFFER, PLAN, NEW_PLAN, BUFFERS = range(5)
SOLVES = "fsr_chain", "fsr_deconvolve"
"""Their last argument holds four addresses."""


def words(*numbers):
    return struct.pack(f"{len(numbers)}q", *numbers)


def counted(content):
    return words(len(content)) + content


class Recorder:
    """Stands for a library."""

    def __init__(self, real, file):
        self._real, self._file, self._name = real, file, real._name
        self._as_pointers = library._as_pointers
        self._tensors = {}

    def as_pointers(self, arguments):
        held, pointers = self._as_pointers(arguments)
        self._tensors |= {tensor.data_ptr(): tensor for tensor in held}
        return held, pointers

    def __getattr__(self, name):
        function = getattr(self._real, name)
        plain = name in ("fsr_lanes", "fsr_free", "fsr_launch", "fsr_blur_multiplications")
        return function if plain else lambda team, *arguments: self._call(name, team, arguments)

    def _call(self, name, team, arguments):
        addresses = struct.unpack("4P", arguments[-1]) if name in SOLVES else ()
        pointers = [a.value for a in arguments if isinstance(a, ctypes.c_void_p)]
        order = [None, *dict.fromkeys(filter(None, [*pointers, *addresses]))]  # after the struct
        tensors = [self._tensors[address] for address in order[1:]]

        def contents():
            return [ctypes.string_at(tensor.data_ptr(), tensor.nbytes) for tensor in tensors]

        def index(address):
            return order.index(address) if address else -1

        def encoded(argument):
            if isinstance(argument, bytes):
                return words(BUFFERS, *map(index, addresses))
            if isinstance(argument, ctypes.c_void_p):
                return words(BUFFER, index(argument.value))
            if isinstance(argument, library.NativePlan):
                return words(PLAN, argument._as_parameter_.value)
            if hasattr(argument, "_obj"):  # from `byref`
                return words(NEW_PLAN, argument._obj.value)
            return words(NUMBER, argument or 0)

        before = contents()
        status = getattr(self._real, name)(team, *arguments)
        changed = [new if new != old else b"" for old, new in zip(before, contents(), strict=True)]
        self._file.write(counted(name.encode()) + words(len(order)))
        self._file.writelines(map(counted, [arguments[0], *before]))
        self._file.write(words(len(arguments), BUFFER, 0) + b"".join(map(encoded, arguments[1:])))
        self._file.writelines(map(counted, [b"", *changed]))
        return status


def examples():
    """Between them they call every function of the library, on several threads."""
    shake, bell = fsr.kernels.motion(11, 10, 30), fsr.kernels.gaussian(9, 1.2)
    small, large = torch.rand(1, 2, 9, 7), torch.rand(2, 3, 42, 68)

    def solve(y, op, *transform):
        return fsr.solve(y, None, op, 0.1, *transform)

    def fuse(picture, at):
        piece = Piece(picture[0, :1, None], 8 * at, torch.ones_like(at[0]), None, picture[:, :1])
        return piece.fit(Optics(bell[None].to(at.dtype), [2, 2]), 0.1, 3).slopes

    def learn(y, op):
        return torch.autograd.grad(op(y).square().sum(), op.kernel)[0] / y.numel()

    def features(y, layer):
        x = layer(y.requires_grad_())
        gradients = torch.autograd.grad(x.square().mean(), (y, *layer.parameters()))
        return torch.cat([tensor.flatten() for tensor in (x, *gradients)])

    for scale in range(1, 6):
        yield solve, large, fsr.BlurDownsample(shake + 1e-3, scale)
        yield solve, small, fsr.BlurDownsample(bell, scale, "reflect")
    yield solve, large, fsr.BlurDownsample(bell, 2)
    yield solve, small, fsr.BlurDownsample(shake, 2, "valid")
    yield solve, large, fsr.Resize(2), fsr.Gradient("replicate")
    yield features, large.clone(), fsr.ConvInverse2d(3)
    yield fuse, torch.rand(1, 3, 9, 8), torch.rand(2, 1, 9, 8)
    yield learn, large, fsr.BlurDownsample(torch.nn.Parameter(shake), 3, "replicate")
    yield lambda y, net: net(y, fsr.Resize(2)), small[:, :1], fsr.pretrained("prior").requires_grad_(False)


def record(build, path):
    """With this machine's own build of that name, whose layouts suit any other with as many lanes."""
    torch.manual_seed(0)
    with open(path, "wb") as file:
        recorder = Recorder(load(build).library, file)
        with (
            mock.patch.object(library, "load", return_value=Loaded(recorder)),
            mock.patch.object(library, "_as_pointers", recorder.as_pointers),
        ):
            for function, *arguments in examples():
                exact = function(*[copy.deepcopy(argument).double() for argument in arguments])
                dense.assert_near(function(*arguments), exact, 1e-4)
