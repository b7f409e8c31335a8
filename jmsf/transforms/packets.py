"""Wavelet packets: every band is split again, down to one level, and all are stacked."""

from collections.abc import Callable

from jax import Array
from jax.typing import ArrayLike

from jmsf.backends.dispatch import namespace
from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import FilterBank
from jmsf.core.arguments import as_count, as_operand
from jmsf.core.arrays import from_cpu
from jmsf.runtime.compilation import compiled
from jmsf.runtime.extremes import minding_the_range
from jmsf.runtime.timing import Effort
from jmsf.transforms.arguments import Axes, also_takes, normalize_axes
from jmsf.transforms.bank_batches import with_banks
from jmsf.transforms.cache_blocking import in_groups
from jmsf.transforms.coefficients import PLANE_KEYS, band_keys
from jmsf.transforms.level import decompose, filters_by_level, reconstruct


@also_takes(data="x", wavelet="bank")
def packets(x: ArrayLike, bank: BankLike, level: int = 1, axes: Axes = (-1,)) -> Array:
    """All the subbands of the full tree, by periodization, on one new axis in front of `axes`.

    They are in PyWavelets' natural order: by the first level's band, then by the second's, and so
    on. Each split of an image gives cA, cH, cV and cD. Any other gives the sorted keys of `dwtn`.

    Args:
        x: The data. Each of its lengths along `axes` must be a multiple of `r 2^level`, once it is
            rounded up to one of `2 r`. Other axes are batch axes.
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        level: The depth of the tree.
        axes: The axes to transform.

    Returns:
        An array with `2^(level len(axes))` subbands, each `2^level` times shorter along `axes`.

    Example:
        >>> jmsf.packets(np.ones((5, 3, 32, 32)), "sa4", 1, axes=(-2, -1)).shape
        (5, 3, 4, 16, 16)
    """
    signal, found = from_cpu(as_operand(x, "x")), catalog.bank(bank)
    own, level = normalize_axes(axes, signal.shape), as_count(level, "level", 0)
    block = found.prefilter.pre.shape[-1]
    # A band of odd length would be filled up, and the stack could not tell that to its inverse.
    if level and any(-(-signal.shape[a] // (2 * block)) % 2 ** min(level - 1, 64) for a in own):
        raise ValueError(
            f"{level} levels of packets need lengths that are multiples of {block} x 2^{level}, "
            f"but x has shape {signal.shape}. Pad it first."
        )
    root = namespace(signal).expand_dims(signal, min(own))
    return _run(_split, root, found, own, level)


@also_takes(wavelet="bank")
def from_packets(bands: ArrayLike, bank: BankLike, axes: Axes = (-1,)) -> Array:
    """The inverse of `packets`, whose level follows from the number of subbands.

    Args:
        bands: The stack of subbands.
        bank: The one that made them.
        axes: As they were in `packets`, so they count the axes of the result.

    Returns:
        The signal, with extra samples at the end of an axis whose length was no multiple of 2 r.

    Example:
        >>> print(jmsf.from_packets(jmsf.packets([1, 2, 3, 4], "db2", 2), "db2").round(12))
        [1. 2. 3. 4.]
    """
    stack, found = as_operand(bands, "bands"), catalog.bank(bank)
    own = normalize_axes(axes, stack.shape[1:])
    count = int(stack.shape[min(own)])
    level = max(count.bit_length() - 1, 0) // len(own)
    has_vectors = not level or not any(stack.shape[a + 1] % found.r for a in own)
    if count != 2 ** (level * len(own)) or not has_vectors:
        raise ValueError(
            f"bands has shape {stack.shape}, but needs a power of {2 ** len(own)} subbands on axis "
            f"{min(own)}, with lengths that are multiples of r = {found.r}."
        )
    return from_cpu(_run(_merge, stack, found, own, level)).squeeze(min(own) - stack.ndim)


def _run(
    function: Callable[..., Array], stack: Array, bank: FilterBank, own: tuple[int, ...], level: int
) -> Array:
    axes = tuple(axis + 1 for axis in own)
    return with_banks(function, (stack,), (bank,), axes, level, held=(min(own),))


def _keys(dimensions: int) -> list[str]:
    return ["aa", *PLANE_KEYS] if dimensions == 2 else band_keys(dimensions)


@minding_the_range
@compiled(static=2, work=Effort(passes=40, kernels=70))
def _split(root: Array, bank: FilterBank, axes: tuple[int, ...], level: int) -> Array:
    xp, at, modes = namespace(root), min(axes) - 1, dict.fromkeys(axes, "periodization")

    def all_levels(stack: Array) -> Array:
        for filters in filters_by_level(bank, None, level, stack.dtype):
            bands = decompose(stack, filters, modes)
            both = xp.stack([bands[key] for key in _keys(len(axes))], axis=at + 1)
            count = both.shape[at] * len(bands)
            stack = both.reshape(*both.shape[:at], count, *both.shape[at + 2 :])
        return stack

    return in_groups(all_levels, (root,), (at, *axes))


@minding_the_range
@compiled(static=2, work=Effort(passes=40, kernels=70))
def _merge(leaves: Array, bank: FilterBank, axes: tuple[int, ...], level: int) -> Array:
    at, keys, modes = min(axes) - 1, _keys(len(axes)), dict.fromkeys(axes, "periodization")

    def all_levels(stack: Array) -> Array:
        for filters in filters_by_level(bank, None, level, stack.dtype)[::-1]:
            ahead = (slice(None),) * at
            bands = {key: stack[*ahead, index :: len(keys)] for index, key in enumerate(keys)}
            lengths = {a: stack.shape[a] // bank.r * filters.analysis.shape[-1] for a in axes}
            stack = reconstruct(bands, filters, modes, lengths)
        return stack

    return in_groups(all_levels, (leaves,), (at, *axes))
