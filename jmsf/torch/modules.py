"""The trainable modules of `jmsf.design`, as PyTorch's."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import torch
from jax.typing import ArrayLike

from jmsf import design
from jmsf.backends.tensors import dtype_on
from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import FilterBank
from jmsf.runtime.executors import executor
from jmsf.torch.compiling import in_one_graph
from jmsf.torch.front import returning_torch


class _Mirrored(torch.nn.Module):
    """Has the arrays of an Equinox module as its parameters, under the same names."""

    def __init__(self, kind: type, *arguments: Any, **keywords: Any):
        super().__init__()
        with torch.no_grad(), executor("auto"):
            module = returning_torch(kind)(*arguments, **keywords)
        leaves, self._template = jax.tree.leaves(module), jax.tree.map(lambda _: 0, module)
        self._names = [path[0].name for path, _ in jax.tree.leaves_with_path(module)]
        for name, leaf in zip(self._names, leaves, strict=True):
            if leaf.is_floating_point():
                self.register_parameter(
                    name, torch.nn.Parameter(leaf.to(torch.get_default_dtype()))
                )
            else:
                self.register_buffer(name, leaf)


def _of_its_original(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function whose last argument is the Equinox module. It then takes PyTorch's first.

    The parameters go in doubled, so that a long chain of small operations leaves only the last
    rounding. Results are at least single, since a bank in half precision would not reconstruct.
    """
    on_tensors = returning_torch(function)

    def call(module: Any, *data: Any) -> Any:
        own = [getattr(module, name) for name in module._names]
        doubled = [x.to(dtype_on(x.device, torch.float64)) for x in own]
        original = jax.tree.unflatten(jax.tree.structure(module._template), doubled)
        with executor("auto"):  # since there is too little work to compile
            result = on_tensors(*data, original)
        dtype = torch.promote_types(own[0].dtype, torch.float32)
        return result if data else jax.tree.map(lambda x: x.to(dtype), result)

    return in_one_graph(call)


_bank_of = _of_its_original(lambda module: module())
_matrix_of = _of_its_original(lambda module: module.matrix)
_applied = _of_its_original(lambda H, module: module(H))


class _Bank(_Mirrored):
    def forward(self) -> FilterBank:
        return _bank_of(self)


class Lattice(_Bank):
    """`jmsf.design.Lattice`: an orthogonal bank, whatever its parameter `angles` is."""

    def __init__(self, bank: BankLike, taps: int | None = None):
        super().__init__(design.Lattice, bank, taps)


class Lifting(_Bank):
    """`jmsf.design.Lifting`: a bank that reconstructs, whatever its `weights` and `scales` are."""

    def __init__(
        self,
        bank: BankLike,
        steps: int = 2,
        taps: int = 3,
        *,
        symmetric: bool = False,
        balanced: bool = False,
    ):
        super().__init__(design.Lifting, bank, steps, taps, symmetric=symmetric, balanced=balanced)


class Postfactor(_Mirrored):
    """`jmsf.design.Postfactor`: `H -> H U`, for the orthogonal `matrix` of its `angles`."""

    def __init__(
        self, angles: ArrayLike, *, reflect: bool = False, average: bool | Sequence[int] = False
    ):
        super().__init__(design.Postfactor, angles, reflect=reflect, average=average)

    @property
    def matrix(self) -> Any:
        return _matrix_of(self)

    def forward(self, H: Any) -> Any:
        return _applied(self, H)
