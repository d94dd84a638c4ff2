"""A GPyTorch model as a pure, twice differentiable function of theta."""

import contextlib
import copy
import functools
from collections.abc import Iterator
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel, RFFKernel
from torch import Tensor, nn

from ..._device import cpu_by_default, like
from .aliases import Aliases
from .copying import Copier
from .interception import Interception
from .parameters import Parameters, Substitute, constraint_of
from .second_order import graph_nodes
from .stand_ins import stand_in_class


class PrivateModel:
    """Copies of ``model`` and ``likelihood`` that hold ``theta``, in its dtype, in training mode.

    Call them inside ``running()``, as often as needed and on any inputs::

        private = PrivateModel(model, likelihood, theta)
        with private.running():
            covariance = private.model(x).covariance_matrix

    Kernels are evaluated when they are called, unless ``lazy``.
    """

    def __init__(
        self, model: Any, likelihood: Any, theta: Tensor, raw: bool = False, *, lazy: bool = False
    ) -> None:
        # The clone is a node of its own, at which a search of the graph can stop.
        self.theta, self._dtype = theta.clone(), theta.dtype
        substitutes = Parameters(model, likelihood).substitutes(self.theta, raw)
        aliases = Aliases(substitutes, [*(model.train_inputs or ()), model.train_targets])
        self._values, self._labels = aliases.by_id, {id(s.parameter): s.label for s in substitutes}
        modules = dict.fromkeys([*model.modules(), *likelihood.modules()])
        _refuse_scripted_parameters(list(modules))
        self._copier = Copier(modules, aliases, theta.dtype, stand_in_class)
        self.pairs = self._copier.pairs  # each of the user's modules, with its copy
        self.model, self.likelihood = map(self._copier.redirect, (model, likelihood))
        enter_training_mode(self.model, self.likelihood, [twin for _, twin in self.pairs])
        by_parameter = {id(s.parameter): s for s in substitutes}
        for module, twin in self.pairs:
            _bypass_constraints(module, twin, by_parameter)
            if isinstance(twin, Kernel):
                twin.stays_lazy = lazy

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Within this context, and in this thread only, operators are exact and add no jitter."""
        with cpu_by_default(self.theta.device), Interception(self._values, self._dtype):
            yield
        self._share_random_features()

    def own(self, value: Any) -> Any:
        """``value`` as the copy would hold it: in its type, and leading to its modules."""
        return self._copier.own(value)

    def training_prior(self) -> Any:
        if self.model.train_inputs is None or self.model.train_targets is None:
            raise ValueError("The model has no training data. Call model.set_train_data first.")
        return self.model(*self.model.train_inputs)

    def check_graph(self, value: Tensor) -> None:
        """Raise if ``value`` depends on a parameter of the user's other than through theta."""
        if torch._C._are_functorch_transforms_active():
            return
        for node in graph_nodes(value.grad_fn, self.theta.grad_fn):
            for parent, _ in node.next_functions:
                if label := self._labels.get(id(getattr(parent, "variable", None))):
                    raise NotImplementedError(
                        f"The model uses {label} by a path that theta does not reach "
                        f"({node.name()}). The likely cause is a tensor that was computed from it "
                        "once and kept, or a reference to it from outside the model's modules. "
                        "Compute that tensor in forward, from the module's own attribute; or "
                        "detach a clone of it, if it is meant to be constant."
                    )

    def recover_active_dims(self, known: tuple[tuple[Kernel, Tensor], ...]) -> None:
        """Restore the ``active_dims`` that were missing when the copy was made. A thread that
        predicts clears them while it evaluates a kernel, and laziness is off for just that long."""
        laziness = gpytorch.settings.lazily_evaluate_kernels
        for kernel, dims in known:
            twin = self._copier.redirect(kernel)
            if twin is not kernel and twin.active_dims is None:
                busy_before = laziness.off()
                present = kernel.active_dims
                busy_after = laziness.off()
                cleared = present is None and (busy_before or busy_after)
                twin.active_dims = dims if cleared else present

    def _share_random_features(self) -> None:
        """Give the user's ``RFFKernel`` the weights that its copy drew at its first call. With new
        weights at each call, the likelihood would be random."""
        for kernel, twin in self.pairs:
            if isinstance(kernel, RFFKernel) and "randn_weights" in twin._buffers:
                weights = like(twin.randn_weights, kernel.raw_lengthscale)
                kernel._buffers.setdefault("randn_weights", weights)


def enter_training_mode(model: nn.Module, likelihood: nn.Module, modules: list[Any]) -> None:
    """Set training mode, with the layers that would make the likelihood random turned off. A
    network layer in eval mode, in a model that is not, was frozen on purpose and stays so."""
    layers = [module for module in modules if type(module).__module__.startswith("torch.nn")]
    frozen = [layer for layer in layers if model.training and not layer.training]
    model.train()
    likelihood.train()
    for layer in frozen:
        layer.training = False
    for module in modules:
        if isinstance(module, nn.modules.dropout._DropoutNd | nn.RReLU):
            module.training = False
        elif isinstance(module, nn.RNNBase | nn.MultiheadAttention):
            module.dropout = 0.0


def active_dims_of(root: nn.Module) -> tuple[tuple[Kernel, Tensor], ...]:
    """Each kernel that has ``active_dims``, with them, for ``recover_active_dims``."""
    kernels = (module for module in root.modules() if isinstance(module, Kernel))
    return tuple((k, k.active_dims) for k in kernels if k.active_dims is not None)


def _refuse_scripted_parameters(modules: list[nn.Module]) -> None:
    for module in modules:
        scripted = isinstance(module, torch.jit.ScriptModule)
        if scripted and any(parameter.requires_grad for parameter in module.parameters()):
            raise NotImplementedError(
                "A TorchScript module keeps its parameters where theta cannot replace them. Use "
                "the module that it was made from, or freeze it."
            )


def _bypass_constraints(module: nn.Module, twin: Any, substitutes: dict[int, Substitute]) -> None:
    """Make constraints return theta itself: via the raw scale, derivatives at a bound are lost."""
    for name, parameter in module._parameters.items():
        substitute, constraint = substitutes.get(id(parameter)), constraint_of(module, name)
        if substitute and constraint is not None and constraint is substitute.constraint:
            shortcut = copy.copy(constraint_of(twin, name))
            shortcut.transform = functools.partial(_natural_value, shortcut.transform, substitute)
            twin._modules[f"{name}_constraint"] = shortcut


def _natural_value(transform: Any, substitute: Substitute, argument: Tensor) -> Any:
    return substitute.natural if argument is substitute.raw else transform(argument)
