"""A simulated accelerator. Its tensors hold real values on the CPU, and report another device.

It refuses what CUDA refuses (mixed devices, a generator of another device, and whatever has no deterministic
form) and what MPS lacks or gets wrong. It rounds to TF32 where CUDA may, and counts what a GPU would pay for.
"""

import math
import re
from collections import Counter
from contextlib import ExitStack

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("lazy", 0)
"""Every build of torch knows this device, and runs its backward passes in the caller's thread."""

FREE = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view"}
READS = {"_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "_unique2", "bincount"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
TAKE_SCALARS = {"fill_", "fill", "masked_fill", "masked_fill_", "where"}
PRODUCTS = {"mm", "bmm", "addmm", "addmm_", "baddbmm", "baddbmm_"}
CONVOLUTIONS = {"convolution", "convolution_backward"}
NOT_DETERMINISTIC = re.compile(
    r"(avg_pool3d|_?adaptive_(avg|max)_pool.d|fractional_max_pool.d|max_pool3d_with_indices)_backward"
    r"|(_?upsample_(linear|bilinear|bicubic|trilinear).d(_aa)?|reflection_pad.d|grid_sampler_.d)_backward"
    r"|max_unpool.d|nll_loss2d_forward|_ctc_loss_backward|_embedding_bag_dense_backward|put_?|histc|kthvalue"
)
"""From the lists in `torch.use_deterministic_algorithms` since 2.5. `_lacks` has those with conditions."""
NOT_ON_MPS = {"nanmedian", "upsample_trilinear3d"}
"""In torch 2.5."""


class Simulated(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        self = Tensor._make_wrapper_subclass(cls, values.shape, dtype=values.dtype, device=DEVICE, **layout)
        self.held = values
        return self

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _Operations(Accelerator()).__torch_dispatch__(function, types, args, kwargs)

    def __repr__(self):
        return f"Simulated({self.held!r})"

    def __format__(self, spec):
        return format(self.cpu(), spec)

    def __reduce_ex__(self, protocol):
        return self.held.__reduce_ex__(protocol)

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError(f"can't convert {DEVICE} device type tensor to numpy")
        return self.detach().cpu().numpy()


class Accelerator(ExitStack):
    """Within this context, `DEVICE` works as a GPU does."""

    def __init__(self, float64=False, largest=math.inf):
        """It runs out of memory at a tensor of more than `largest` bytes."""
        super().__init__()
        self.largest = largest
        self.float64 = float64
        self.reset()

    def __enter__(self):
        self.enter_context(_Constructors())
        self.enter_context(_Operations(self))
        return self

    def reset(self):
        self.operations = Counter()
        """By name, views and allocations aside."""
        self.bytes = self.uploads = self.synchronisations = 0


class _Constructors(TorchFunctionMode):
    """These make a tensor from Python's numbers, out of the dispatcher's sight."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is Tensor.new_tensor and isinstance(args[0], Simulated):
            function, args, kwargs = (
                torch.tensor,
                args[1:],
                {"dtype": args[0].dtype, "device": DEVICE, **kwargs},
            )
        if function in (torch.tensor, torch.as_tensor) and _is_here(kwargs.get("device")):
            host = {} if isinstance(args[0], Simulated) else {"device": "cpu"}
            return function(*args, **{**kwargs, "device": None, **host}).to(DEVICE)
        if function in (Tensor.__getitem__, Tensor.__setitem__) and isinstance(args[0], Simulated):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            args = args[0], tuple(torch.tensor(i) if isinstance(i, list) else i for i in index), *args[2:]
        return function(*args, **kwargs)


class _Operations(TorchDispatchMode):
    def __init__(self, accelerator):
        super().__init__()
        self.accelerator = accelerator

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.overloadpacket.__name__
        inputs = _tensors((args, kwargs))
        ours = [t for t in inputs if isinstance(t, Simulated)]
        here = bool(ours) if kwargs.get("device") is None else _is_here(kwargs["device"])
        if not ours and not here and not any(isinstance(a, torch.device) and _is_here(a) for a in args):
            return function(*args, **kwargs)
        if function.namespace == "fsr_torch":  # look inside custom operators
            with self:
                return function.redispatch(torch._C.DispatchKeySet(torch._C.DispatchKey.CPU), *args, **kwargs)
        if torch._C._dispatch_has_kernel_for_dispatch_key(function.name(), "CompositeImplicitAutograd"):
            with self:  # which inference mode leaves undone
                return function._op_dk(torch._C.DispatchKey.CompositeImplicitAutograd, *args, **kwargs)
        if name in ("copy_", "_to_copy"):
            here = isinstance(args[0], Simulated) if name == "copy_" else here
            source = isinstance(args[name == "copy_"], Simulated)
            self.accelerator.uploads += here and not source
            self.accelerator.synchronisations += here != source  # a blocking copy waits, either way
        else:
            self._check(function, name, inputs, kwargs)
            if reason := _lacks(name, args, kwargs):
                raise RuntimeError(f"{name} {reason}")

        plain, options = tree_map_only(Simulated, lambda t: t.held, (args, kwargs))
        if options.get("device") is not None:
            options["device"] = torch.device("cpu")
        result = function(*_rounded(name, plain), **options)
        outputs = _tensors(result)
        if (
            here
            and not self.accelerator.float64
            and any(t.dtype in (torch.float64, torch.complex128) for t in outputs)
        ):
            raise TypeError(f"{name} makes a float64 tensor on a device that has none")
        if here and not function.is_view and any(t.nbytes > self.accelerator.largest for t in outputs):
            raise torch.OutOfMemoryError(f"{DEVICE} is out of memory in {name}")
        if not function.is_view and name not in FREE:
            self.accelerator.operations[name] += 1
            read = [] if name.startswith("new_") or name.endswith("_like") else ours
            self.accelerator.bytes += sum(map(bytes_of, (*read, *outputs)))
        if not here:
            return args[0] if name == "copy_" else result
        with torch.inference_mode(
            ours[0].is_inference() if function.is_view else torch.is_inference_mode_enabled()
        ):
            result = tree_map_only(Tensor, lambda t: Simulated(t.resolve_conj().resolve_neg()), result)
        if function._schema.is_mutable and result is not None:
            return return_and_correct_aliasing(function, args, kwargs, result)
        return result

    def _check(self, function, name, inputs, kwargs):
        strangers = [t for t in inputs if not isinstance(t, Simulated)]
        if name in INDEXING and isinstance(inputs[0], Simulated):  # CUDA uploads an index by itself
            indices = [t for t in strangers if not t.is_floating_point()]
            self.accelerator.uploads += len(indices)
            self.accelerator.synchronisations += len(indices) + any(t.dtype == torch.bool for t in inputs[1:])
            strangers = [t for t in strangers if t.is_floating_point()]
        if torch.Tag.pointwise in function.tags or name in TAKE_SCALARS | INDEXING:
            strangers = [t for t in strangers if t.ndim or (t is inputs[0] and name.endswith("_"))]
        if strangers and kwargs.get("device") is None:
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but {name} got cpu and {DEVICE}"
            )
        if kwargs.get("generator") is not None:
            raise RuntimeError(f"Expected a '{DEVICE.type}' device type for generator but found 'cpu'")
        self.accelerator.synchronisations += name in READS or name.startswith(
            ("_linalg_check", "_linalg_eigh", "_linalg_svd")
        )


def _lacks(name, args, kwargs):
    """Why a real device would fail at it, if one would."""
    if name in NOT_ON_MPS:
        return "is not implemented on MPS"
    if re.search(r"_pad(_nd|.d)", name) and args[0].ndim > 4:
        return "corrupts large tensors of more than four axes on MPS"
    with_conditions = {
        "median": len(args) > 1,
        "bincount": len(args) > 1 and args[1] is not None,
        "cumsum": name == "cumsum" and args[0].is_floating_point(),
        "scatter_reduce": "prod" in [a for a in (*args, *kwargs.values()) if isinstance(a, str)],
    }
    if NOT_DETERMINISTIC.fullmatch(name) or with_conditions.get(name):
        return "does not have a deterministic implementation on CUDA"
    return None


def _is_here(device):
    return device is not None and torch.device(device).type == DEVICE.type


def _tensors(tree):
    return [t for t in tree_leaves(tree) if isinstance(t, Tensor)]


def bytes_of(t):
    """What an axis repeats is read once."""
    return (
        t.element_size() * torch.Size(n for n, step in zip(t.shape, t.stride(), strict=True) if step).numel()
    )


def _rounded(name, args):
    def tf32(t):
        return ((t.view(torch.int32) + 0x1000) & -0x2000).view(t.dtype) if t.dtype == torch.float32 else t

    allowed = name in PRODUCTS and torch.backends.cuda.matmul.allow_tf32
    if not (allowed or (name in CONVOLUTIONS and torch.backends.cudnn.allow_tf32)):
        return args
    kept = name.startswith(("add", "badd"))  # the first argument is only added
    return *args[:kept], *tree_map_only(Tensor, tf32, args[kept:])
