"""What BoTorch needs for our kernels: random Fourier features (Rahimi and Recht, 2007) for its
pathwise sampler, and a start for its fit from which nu can move.

Importing BoTorch changes GPyTorch's global settings, so this module never does: it acts at once if
BoTorch is loaded, and otherwise when the user loads it.
"""

import functools
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .large_orders import restart_if_stuck
from .matern import LearnableMaternKernel
from .solving.ownership import our_kernels


def register_when_imported() -> None:
    for name, register in _REGISTRATIONS.items():
        if name in sys.modules:
            register(sys.modules[name])
    if not all(name in sys.modules for name in _REGISTRATIONS):
        sys.meta_path.insert(0, _Watcher())


class _Watcher:
    """An import finder that leaves the finding to the others, and acts after a module loads."""

    def __init__(self) -> None:
        self._searching: set[str] = set()

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name not in _REGISTRATIONS or name in self._searching:
            return None
        self._searching.add(name)
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self._searching.discard(name)
        if spec is not None:
            load = spec.loader.exec_module

            def load_and_register(module: ModuleType) -> None:
                load(module)
                _REGISTRATIONS[name](module)

            spec.loader.exec_module = load_and_register
        return spec


def _register_features(generators: Any) -> None:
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


def _register_restart(fitting: Any) -> None:
    if (stock := getattr(fitting, "_fit_fallback", None)) is None:
        return

    @functools.wraps(stock)
    def fit(mll: Any, **options: Any) -> Any:
        before = {kernel: kernel.raw_nu.detach().clone() for kernel in our_kernels(mll)}
        try:
            for kernel in before:
                restart_if_stuck(kernel)
            return stock(mll, **options)
        except Exception:
            for kernel, raw in before.items():  # a failed fit leaves the model as it was
                kernel.raw_nu.detach().copy_(raw)
            raise

    fitting._fit_fallback = fit


_REGISTRATIONS = {
    "botorch.sampling.pathwise.features.generators": _register_features,
    "botorch.fit": _register_restart,
}
