"""Run a transform that is written for one bank with a whole batch of banks.

The banks' batch broadcasts against those axes of the data that are not transformed. Where the banks
differ along an axis, that axis is moved to the front and mapped over. Along the others one bank
serves many signals, as it does without a batch.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax

from jmsf.backends.dispatch import namespace
from jmsf.banks.filter_bank import batch_of, with_batch
from jmsf.core.arguments import common_batch
from jmsf.core.arrays import Values, from_cpu, known_size
from jmsf.runtime.compilation import compiled
from jmsf.runtime.devices import on_shards
from jmsf.runtime.extremes import minding_the_range
from jmsf.runtime.timing import Work
from jmsf.transforms.arguments import Banks, other_axes
from jmsf.transforms.cache_blocking import in_groups

Result = TypeVar("Result")


def with_banks(
    function: Callable[..., Result],
    bands: tuple[Any, ...],
    filters: tuple[Any, ...],
    axes: tuple[int, ...],
    *options: Any,
    held: tuple[int, ...] = (),
) -> Result:
    """`function(*bands, *filters, axes, *options)`, which is compiled, on any devices.

    The first of the `filters` is the bank, and the others have its batch too. The arrays in `bands`
    and in the result all have the same axes. Those that are `held` are neither transformed nor
    the batch's. If the banks have more batch axes than the data, the result has them in front.
    """
    first, banks = jax.tree.leaves(bands)[0], batch_of_banks(filters[0])
    own = other_axes((*held, *axes), first.ndim)
    if not banks:
        return on_shards(function, bands, own, (axes, *options), filters)

    signals = tuple(first.shape[axis] for axis in own)
    length = math.prod(first.shape[axis] for axis in (*held, *axes))
    batch = common_batch({"the signals": signals, "the banks": banks}, length)
    gained = len(batch) - len(own)
    places = [*range(gained), *(axis + gained for axis in own)][-len(banks) :]
    mapped = {axis: size for axis, size in zip(places, banks, strict=True) if size != 1}
    front, sizes = tuple(range(len(mapped))), tuple(mapped.values())

    def in_front(band: Values) -> Values:
        band = _moved(band[(None,) * gained] if gained else band, tuple(mapped), front)
        return _in_shape(band, (*sizes, *band.shape[len(sizes) :]))

    bands = jax.tree.map(in_front, from_cpu(bands))
    filters = (with_batch(filters[0], banks), *filters[1:])
    if sizes != banks:
        filters = jax.tree.map(
            lambda x: x.reshape(*sizes, *x.shape[len(banks) :]), from_cpu(filters)
        )
    inner = tuple(axis + gained - sum(m < axis + gained for m in mapped) for axis in axes)
    settings = function, len(sizes), (inner, *options)
    result = on_shards(_bank_by_bank, (bands, filters), front, settings)
    return jax.tree.map(lambda band: _moved(band, front, tuple(mapped)), result)


def batch_of_banks(banks: Banks) -> tuple[int, ...]:
    """The shape of the batch of banks. A tuple, which has one bank for each axis, has none."""
    return () if isinstance(banks, tuple) else batch_of(banks)


def for_each_bank(function: Callable[..., Result], batch: Sequence[int], *trees: Any) -> Result:
    """Map a function of one bank's arrays over the `batch` that leads each of them."""
    if not batch:
        return function(*trees)
    count, xp = math.prod(batch), namespace(*jax.tree.leaves(trees))
    flat = jax.tree.map(lambda x: x.reshape(count, *x.shape[len(batch) :]), trees)
    if count == 0:  # one member of zeros shows the shapes of the results
        flat = jax.tree.map(lambda x: xp.pad(x, [(0, 1)] + [(0, 0)] * (x.ndim - 1)), flat)
    found = in_groups(xp.vmap(function), flat, ())
    return jax.tree.map(lambda x: (x if count != 0 else x[:0]).reshape(*batch, *x.shape[1:]), found)


def _work(bands: tuple, filters: tuple, function: Any, _: int, options: tuple) -> Work:
    """The work of one bank, with its steps repeated for each, as NumPy takes them."""
    work = function.work(*bands, *filters, *options)
    return work._replace(steps=work.steps * known_size(math.prod(batch_of(filters[0]))))


@minding_the_range
@compiled(static=3, work=_work)
def _bank_by_bank(
    bands: tuple, filters: tuple, function: Callable[..., Result], batch_axes: int, options: tuple
) -> Result:
    def of_one(bands: tuple, filters: tuple) -> Result:
        return function(*bands, *filters, *options)

    return for_each_bank(of_one, jax.tree.leaves(bands)[0].shape[:batch_axes], bands, filters)


def _moved(array: Values, source: tuple[int, ...], target: tuple[int, ...]) -> Values:
    if source == target:
        return array
    return namespace(array := from_cpu(array)).moveaxis(array, source, target)


def _in_shape(array: Values, shape: tuple[int, ...]) -> Values:
    return array if array.shape == shape else namespace(array).broadcast_to(array, shape)
