"""Keeps the module paths of earlier releases importable, since a module that was saved whole names them."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "fsr_torch._cache": {"Cache": "support.cache.Cache"},
    "fsr_torch.blind": {},
    "fsr_torch.blind.network": {"BlurEstimator": "models.estimator.BlurEstimator"},
    "fsr_torch.operators.cache": {"Cache": "support.cache.Cache"},
    "fsr_torch.operators.composed": {"Composed": "operators.base.Composed"},
    "fsr_torch.transforms": {},
    "fsr_torch.transforms.filter_bank": {"FilterBank": "operators.filter_bank.FilterBank"},
    "fsr_torch.transforms.gradient": {"Gradient": "operators.gradient.Gradient"},
    "fsr_torch.transforms.of_operator": {"OperatorTransform": "operators.transform.Transformed"},
    "fsr_torch.transforms.wavelet": {"Wavelet": "operators.wavelet.Wavelet"},
}
"""For each old module, its classes and where they are now."""


class _Importer:
    """Finds and loads the old modules."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=not MOVED[name])  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """None asks for an ordinary module."""

    def exec_module(self, module: ModuleType) -> None:
        for old_name, path in MOVED[module.__name__].items():
            home, _, name = f"fsr_torch.{path}".rpartition(".")
            setattr(module, old_name, getattr(importlib.import_module(home), name))


def keep_importable() -> None:
    sys.meta_path.append(_Importer())
