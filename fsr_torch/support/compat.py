"""All that depends on torch's version or on its private names.

Each private name has a stand-in that is safe for eager calls, in case a later torch renames it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

T = TypeVar("T")

VERSION = tuple(int(part) for part in torch.__version__.split(".")[:2])
CAN_COMPILE = VERSION >= (2, 11)
"""And export."""
REPLICATES_HALVES = VERSION >= (2, 12)
"""Whether the CPU is known to pad float16 by replication. That of torch 2.5 does not."""

_transforms_active = getattr(torch._C, "_are_functorch_transforms_active", None)
_dispatch_modes = getattr(torch._C, "_len_torch_dispatch_stack", int)
_function_modes = getattr(torch._C, "_is_torch_function_mode_enabled", lambda: True)
_key_is_included = getattr(torch._C, "_dispatch_tls_is_dispatch_key_included", lambda key: False)
_is_old_batch = getattr(torch._C._functorch, "is_legacy_batchedtensor", lambda tensor: False)
_global_hooks = getattr(nn.modules.module, "_global_forward_hooks", True)
_global_pre_hooks = getattr(nn.modules.module, "_global_forward_pre_hooks", True)
_PRE_DISPATCH = getattr(torch._C.DispatchKey, "PreDispatch", None)

# Before 2.12, the compiler takes torch's own function to be true in all that it traces.
is_exporting: Callable[[], bool] = (
    torch.compiler.is_exporting
    if VERSION >= (2, 12)
    else lambda: getattr(torch.compiler, "_is_exporting_flag", False)
)
is_scripting: Callable[[], bool] = getattr(torch._C, "_is_tracing", torch.jit.is_tracing)  # type: ignore[attr-defined]
NO_CUDA_GRAPH = (torch.Tag.cudagraph_unsafe,) if hasattr(torch.Tag, "cudagraph_unsafe") else ()


def is_transforming() -> bool:
    """Whether `torch.func` or forward-mode differentiation is known to be at work."""
    if getattr(forward_ad, "_current_level", -1) >= 0:
        return True
    return _transforms_active is not None and _transforms_active()


def may_transform() -> bool:
    return _transforms_active is None or is_transforming()


def is_recording() -> bool:
    """Whether something watches torch's operations, and would miss the work of native code."""
    return _dispatch_modes() > 0 or is_scripting() or _key_is_included(_PRE_DISPATCH)


def is_plain_eager() -> bool:
    """Whether nothing records, transforms or overrides torch's operations. It asks as little as it can."""
    if _function_modes() or _dispatch_modes() or is_scripting():  # recording before dispatch takes the first
        return False
    return (
        _transforms_active is not None
        and getattr(forward_ad, "_current_level", 0) < 0
        and not _transforms_active()
    )


def refuse_old_vmap(*tensors: Tensor | None) -> None:
    """It hides a batch in tensors that have neither storage nor most views, and skips a Function's `vmap`."""
    if any(isinstance(tensor, Tensor) and _is_old_batch(tensor) for tensor in tensors):
        raise NotImplementedError(
            "vectorize=True and is_grads_batched=True use an old vmap that cannot run fsr-torch's operators; "
            "use torch.func.jacrev, jacfwd or vmap, or leave that argument out"
        )


def is_making_fx() -> bool:
    """Whether `make_fx` is recording. Most other recorders let a loop read its tensors."""
    if not is_recording():
        return False
    from torch.fx.experimental.proxy_tensor import get_proxy_mode  # slow to import

    return get_proxy_mode() is not None


def is_hooked(module: nn.Module) -> bool:
    """Whether calling it may do more than its class's `forward`."""
    own = module.__dict__
    hooks = own.get("_forward_hooks", True) or own.get("_forward_pre_hooks", True)
    return bool(hooks or _global_hooks or _global_pre_hooks) or "forward" in own


def has_values(x: Tensor) -> bool:
    """False for the meta device and for fake tensors."""
    return not (x.is_meta if type(x) in (Tensor, nn.Parameter) else type(x).__name__ == "FakeTensor")


def is_plain(x: Tensor) -> bool:
    """Whether it is of no subclass that may have other memory or other operations."""
    return type(x) is Tensor or type(x) is nn.Parameter


def assert_on_device(condition: Tensor, message: str) -> None:
    """Fail unless it holds, without the host's reading it."""
    getattr(torch, "_assert_async", lambda *_: None)(condition, message)


def require(condition: Tensor, message: str) -> None:
    """Raise unless it holds, in a way that a graph can keep. `vmap` cannot tell, and ONNX drops it."""
    if is_compiling():
        assert_on_device(condition, message)
    elif has_values(condition) and _is_false(condition):
        raise ValueError(message)


def _is_false(condition: Tensor) -> bool:
    try:
        return not condition
    except RuntimeError:  # under `vmap`
        return False


def own_tensors(module: nn.Module) -> dict[str, Tensor]:
    """Its parameters, buffers and plain tensor attributes, which is what a `DataParallel` replica holds."""
    found = dict(module.named_parameters(recurse=False, remove_duplicate=False))
    others = {**dict(module.named_buffers(recurse=False, remove_duplicate=False)), **vars(module)}
    return {**found, **{name: value for name, value in others.items() if isinstance(value, Tensor)}}


def weight_dtype(module: nn.Module, x: Tensor) -> torch.dtype:
    """That of its weights, or x's if it has none."""
    weights: list[Tensor] = [p for p in module.parameters() if p.is_floating_point()]
    if not weights:  # a replica of `DataParallel` holds them as plain attributes
        weights = [t for m in module.modules() for t in own_tensors(m).values() if t.is_floating_point()]
    return (weights[0] if weights else x).dtype


def rounding(device: torch.device, dtype: torch.dtype, convolution: bool) -> str | None:
    """What torch may round the float32 factors of a product to on that device: "tf32", "bf16" or None."""
    if dtype != torch.float32 or device.type in ("mps", "xpu"):
        return None
    backends: Any = torch.backends
    is_cpu = device.type == "cpu"
    if VERSION >= (2, 9):
        library = backends.mkldnn if is_cpu else backends.cudnn if convolution else backends.cuda
        setting = (library.conv if convolution else library.matmul).fp32_precision
        return setting if setting in ("tf32", "bf16") else None
    if is_cpu:
        return "bf16" if not convolution and torch.get_float32_matmul_precision() == "medium" else None
    return "tf32" if (backends.cudnn if convolution else backends.cuda.matmul).allow_tf32 else None


def is_certain(condition: Any) -> bool:
    """Whether a condition on sizes holds for all that a trace leaves free. Asking fixes none of them."""
    if not torch.compiler.is_compiling():
        return condition
    from torch.fx.experimental.symbolic_shapes import statically_known_true  # slow to import

    return statically_known_true(condition)


def is_static(size: int) -> bool:
    """Whether a trace has fixed it."""
    from torch.fx.experimental.symbolic_shapes import has_static_value  # slow to import

    return has_static_value(size)


def at_fixed_address(tensor: Tensor) -> None:
    """Mark it, so that the compiler's CUDA graphs read it where it is, and do not copy it for each call."""
    getattr(torch._dynamo, "mark_static_address", lambda tensor: None)(tensor)


def assume_constant(function: Callable[..., T]) -> Callable[..., T]:
    """`torch.compiler.assume_constant_result`, without the second that importing the compiler takes."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


def is_compiling() -> bool:
    """Or exporting. A torch that is too old for that is refused."""
    compiling = torch.compiler.is_compiling()
    return _refuse() if compiling and not CAN_COMPILE else compiling


@assume_constant  # so the compiler runs it; it would swallow an error in code that it traces
def _refuse() -> bool:
    raise NotImplementedError(
        "fsr-torch needs torch 2.11 or later for torch.compile and torch.export, and this is "
        f"{torch.__version__}; upgrade torch, or run this part eagerly under torch.compiler.disable"
    )
