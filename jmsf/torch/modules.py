"""The trainable modules of `jmsf.design`, as PyTorch's."""

from collections.abc import Sequence
from typing import Any

import jax
from jax.typing import ArrayLike

from jmsf import design
from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import FilterBank
from jmsf.torch.front import returning_torch, torch


class _Mirrored(torch.nn.Module):
    """Has the arrays of an Equinox module as its parameters, under the same names."""

    def __init__(self, kind: type, *arguments: Any, **keywords: Any):
        super().__init__()
        with torch.no_grad(), jax.enable_x64(True):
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

    def _in_double(self) -> Any:
        """The Equinox module, whose few operations then leave no more than the last rounding."""
        parameters = [getattr(self, name).double() for name in self._names]
        return jax.tree.unflatten(jax.tree.structure(self._template), parameters)

    @property
    def _dtype(self) -> Any:
        """A bank in half precision would not reconstruct."""
        return torch.promote_types(getattr(self, self._names[0]).dtype, torch.float32)


class _Bank(_Mirrored):
    def forward(self) -> FilterBank:
        return jax.tree.map(lambda taps: taps.to(self._dtype), _called(self._in_double()))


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
        return self._in_double().matrix.to(self._dtype)

    def forward(self, H: Any) -> Any:
        return _applied(H, self._in_double())


# A bank is a long chain of small operations, which JAX would otherwise differentiate one by one.
_called = returning_torch(jax.jit(lambda module: module()))
_applied = returning_torch(lambda H, module: module(H))
