"""The smoothness as a parameter of a GPyTorch kernel."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from .solving import gate
from .solving.ownership import OurKernel

# At 0.01 the field is all but white, and at 200 the correlation is within 0.002 of the Gaussian,
# so the likelihood is flat beyond both. Far below 200 the sigmoid acts as an exponential, and an
# optimiser's step changes nu by a ratio.
_LEAST_ORDER, GREATEST_ORDER = 0.01, 200.0
# Bounds are made in float32, and an order that a kernel holds may pass them by its rounding.
_ROUNDING = 3e-7
_KERNEL_ARGUMENTS = (
    "ard_num_dims",
    "batch_shape",
    "active_dims",
    "lengthscale_prior",
    "lengthscale_constraint",
)


def _on_host(value: Any) -> Tensor:
    value = value.cpu() if isinstance(value, Tensor) else value  # its device may have no float64
    return torch.as_tensor(value, dtype=torch.float64, device="cpu").detach()


class DefaultOrder(float):
    """An order that the user did not pass, which gives way to a constraint's initial value."""


class _OutOfBounds(ValueError, RuntimeError):
    """An order outside its constraint. Samplers recover from a RuntimeError by its words: BoTorch
    draws again after "out of bounds of its current constraints", and Pyro rejects "singular"."""


class KernelWithOrder(OurKernel):
    """A kernel with a lengthscale, and with ``nu`` under a constraint and perhaps a prior."""

    has_lengthscale = True
    _task_shape: tuple[int, ...] = ()  # the axes of nu that follow the batch's
    _fused = False  # for pickles that were written without it

    def __init__(
        self,
        nu: float | Tensor = DefaultOrder(1.5),  # noqa: B008
        nu_prior: Prior | None = None,
        nu_constraint: Interval | None = None,
        *,
        fused: bool = False,
        **kernel_args: Any,
    ) -> None:
        if unknown := sorted(set(kernel_args) - set(_KERNEL_ARGUMENTS)):
            raise TypeError(
                f"Unknown arguments {unknown}. Besides nu, nu_prior, nu_constraint and fused, "
                f"the kernel takes {', '.join(_KERNEL_ARGUMENTS)}."
            )
        gate.install()
        Kernel.__init__(self, **kernel_args)  # MaternKernel's own admits three orders only
        if nu_constraint is None:
            nu_constraint = Interval(_LEAST_ORDER, GREATEST_ORDER)
        if not isinstance(nu_constraint, Interval) or (nu_constraint.lower_bound < 0).any():
            raise ValueError(
                "nu_constraint must be a GPyTorch constraint that admits only positive orders, "
                "such as Interval(0.1, 10) or Positive()."
            )
        shape = (*self.batch_shape, *self._task_shape)
        self.register_parameter("raw_nu", torch.nn.Parameter(torch.zeros(shape)))
        self.register_constraint("raw_nu", nu_constraint)
        self._assigned_nu: Any = None
        self._fused = bool(fused)
        if nu_constraint.initial_value is None or not isinstance(nu, DefaultOrder):
            self.nu = nu
        if nu_prior is not None:
            if not isinstance(nu_prior, Prior):
                raise TypeError(
                    f"nu_prior is a {type(nu_prior).__name__}. Use a class from gpytorch.priors."
                )
            self.register_prior("nu_prior", nu_prior, self._nu_param, self._nu_closure)

    def __setstate__(self, state: dict[str, Any]) -> None:
        gate.install()
        super().__setstate__(state)

    @property
    def nu(self) -> Tensor:
        return self.raw_nu_constraint.transform(self.raw_nu)

    @nu.setter
    def nu(self, value: float | Tensor) -> None:
        wanted = _on_host(value)
        self._check_order(wanted)
        # A tensor keeps its graph, through which Pyro differentiates a sampled order.
        raw = self._to_raw(value if isinstance(value, Tensor) else wanted)
        if not raw.isfinite().all():
            raise self._refusal(wanted, "Choose another value, or another nu_constraint.")
        try:
            self.initialize(raw_nu=raw)
        except RuntimeError as error:
            member = "task" if self._task_shape else "batch member"
            raise ValueError(
                f"nu has shape {tuple(wanted.shape)}, but the batch has "
                f"{tuple(self.raw_nu.shape)}. Pass a number, or one value for each {member}."
            ) from error
        self._assigned_nu = wanted.tolist()

    def _check_order(self, nu: Tensor) -> None:
        if not ((nu > 0) & (nu < math.inf)).all():
            raise self._refusal(nu, "It must be positive and finite. For inf, use an RBFKernel.")
        low, high = map(_on_host, self.raw_nu_constraint)
        if ((nu < low * (1 - _ROUNDING)) | (nu > high * (1 + _ROUNDING))).any():
            raise self._refusal(
                nu,
                f"It must be within {self.raw_nu_constraint}. Choose another value, or pass a "
                "wider nu_constraint.",
            )

    def _refusal(self, nu: Tensor, remedy: str) -> Exception:
        return _OutOfBounds(
            f"nu = {nu.tolist()} is out of bounds of its current constraints, where the map to "
            f"raw_nu is singular or undefined. {remedy}"
        )

    def _to_raw(self, nu: Tensor) -> Tensor:
        """The raw value of ``nu``. Training can round an order onto a bound, which has no finite
        raw value, so such an order is moved inside by a rounding error."""
        constraint, nu = self.raw_nu_constraint, nu.to(self.raw_nu)
        low, high = (bound.to(nu) for bound in constraint)
        inset = 2 * torch.finfo(nu.dtype).eps if constraint.enforced else 0
        return constraint.inverse_transform(nu.clamp(low * (1 + inset), high * (1 - inset)))

    # Bound methods, unlike lambdas, can be pickled.
    def _nu_param(self, module: "KernelWithOrder") -> Tensor:
        return module.nu

    def _nu_closure(self, module: "KernelWithOrder", value: Tensor) -> None:
        module.nu = value

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        """Convert the module, and assign again an order that has not moved since it was assigned.
        So ``LearnableMaternKernel(nu=2.5).double()`` holds 2.5, and not its float32 image."""
        before = self.raw_nu.detach()
        if self._assigned_nu is None or before.is_meta or fn(before).dtype == before.dtype:
            return super()._apply(fn, *args, **kwargs)
        assigned = _on_host(self._assigned_nu)
        fits = assigned.shape in ((), self._task_shape, before.shape)
        unmoved = fits and (self._to_raw(assigned) == before).all()
        super()._apply(fn, *args, **kwargs)
        if unmoved and (raw := self._to_raw(assigned)).isfinite().all():
            self.raw_nu.data.copy_(raw)
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        if prefix + "raw_lengthscale" in state_dict and prefix + "raw_nu" not in state_dict:
            warnings.warn(
                "This state_dict is a stock kernel's and holds no nu, so nu stays at "
                f"{self.nu.tolist()}. Set kernel.nu to the order that it was trained with.",
                stacklevel=2,
            )
            state_dict[prefix + "raw_nu"] = self.raw_nu.detach().clone()
        super()._load_from_state_dict(state_dict, prefix, *args)

    def local_load_samples(self, samples_dict: dict[str, Tensor], memo: Any, prefix: str) -> None:
        """Load Pyro's samples, and give their axis to the parameters that have no prior too."""
        super().local_load_samples(samples_dict, memo, prefix)
        for name, parameter in self.named_parameters(recurse=False):
            own_axes = 2 if name == "raw_lengthscale" else len(self._task_shape)
            if parameter.dim() < len(self.batch_shape) + own_axes:
                shape = (self.batch_shape[0], *parameter.shape)
                parameter.data = parameter.data.expand(shape).clone()
                parameter.grad = None

    def __getitem__(self, index: Any) -> Kernel:
        return self._reshaped(Kernel.__getitem__, index)

    def expand_batch(self, *sizes: Any) -> Kernel:
        return self._reshaped(Kernel.expand_batch, *sizes)

    def _reshaped(self, operation: Callable[..., Kernel], *arguments: Any) -> Kernel:
        """The result of GPyTorch's ``operation`` on the batch. Left alone, that would reshape
        ``active_dims`` as if it were batched, and let an expanded batch's members share memory."""
        bare: Any = object.__new__(type(self))
        vars(bare).update(vars(self), _buffers=self._buffers | {"active_dims": None})
        kernel = operation(bare, *arguments)
        if kernel is bare:
            return self
        kernel.active_dims = self.active_dims
        for parameter in kernel.parameters(recurse=False):
            parameter.data = parameter.data.clone(memory_format=torch.contiguous_format)
        return kernel
