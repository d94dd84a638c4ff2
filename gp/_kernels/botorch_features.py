"""Random Fourier features (Rahimi and Recht, 2007) for BoTorch's pathwise sampler.

Importing BoTorch changes GPyTorch's global settings, so this module never does: it registers its
generator at once if BoTorch is loaded, and otherwise when the user loads it.
"""

import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .matern import LearnableMaternKernel

_GENERATORS = "botorch.sampling.pathwise.features.generators"


def register_when_imported() -> None:
    if _GENERATORS in sys.modules:
        _register(sys.modules[_GENERATORS])
    else:
        sys.meta_path.insert(0, _Watcher())


class _Watcher:
    """An import finder that leaves the finding to the others, and acts after one module loads."""

    searching = False

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name != _GENERATORS or self.searching:
            return None
        self.searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is not None:
            load = spec.loader.exec_module

            def load_and_register(module: ModuleType) -> None:
                load(module)
                _register(module)

            spec.loader.exec_module = load_and_register
        return spec


def _register(generators: Any) -> None:
    def features(kernel: LearnableMaternKernel, *, num_inputs: int, num_outputs: int) -> Any:
        def frequencies(shape: torch.Size) -> Tensor:
            """Draws from the spectral density, Student's t with 2 nu degrees of freedom."""
            nu = kernel.nu.detach().reshape(-1, 1).repeat_interleave(num_outputs // 2, dim=0)
            normals = generators.draw_sobol_normal_samples(
                n=shape[0], d=shape[1], device=nu.device, dtype=nu.dtype
            )
            return normals * torch.distributions.Gamma(nu, nu).sample().rsqrt()

        return generators._gen_fourier_features(kernel, frequencies, num_inputs, num_outputs)

    # A BoTorch without these names keeps its own generator, and must still import.
    if hasattr(generators, "GenKernelFeatures") and hasattr(generators, "_gen_fourier_features"):
        generators.GenKernelFeatures.register(LearnableMaternKernel)(features)
