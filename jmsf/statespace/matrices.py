"""Take a user's matrices, and give them one dtype and one batch."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jmsf.backends.dispatch import namespace
from jmsf.core.arguments import as_array, common_batch
from jmsf.core.limits import MAX_WIDTH, check_size
from jmsf.runtime.devices import sharded_alike


def as_matrices(given: Mapping[str, tuple[Any, str]]) -> list[Any]:
    """The matrices, from each one's name, its data and a letter for each last axis, such as "nm".

    A number or a row becomes a matrix, as in SciPy. What is None stays so.
    """
    arrays = {name: as_array(x, name) for name, (x, _) in given.items() if x is not None}
    sizes: dict[str, int] = {}
    for name, array in arrays.items():
        letters = given[name][1]
        arrays[name] = array = array.reshape((1,) * (len(letters) - array.ndim) + array.shape)
        own = array.shape[-len(letters) :]
        expected = tuple(sizes.setdefault(*pair) for pair in zip(letters, own, strict=True))
        if own != expected or 0 in own[-2:]:
            wanted = ", ".join(str(size or "at least 1") for size in expected)
            raise ValueError(f"{name} has shape {array.shape}, but needs shape (..., {wanted}).")
        check_size(f"the size of {name}", max(own), MAX_WIDTH)

    batches = {name: x.shape[: -len(given[name][1])] for name, x in arrays.items()}
    entries = sum(math.prod(x.shape[len(batches[name]) :]) for name, x in arrays.items())
    batch = common_batch(batches, entries)
    # A plain number or a list has no precision of its own, and follows the arrays.
    typed = [x.real.dtype for name, x in arrays.items() if _has_precision(given[name][0])]
    dtype = np.result_type(*typed or [x.real.dtype for x in arrays.values()])
    dtype = np.promote_types(dtype, "c8") if any(map(np.iscomplexobj, arrays.values())) else dtype
    xp = namespace(*arrays.values())
    spread = {
        name: xp.broadcast_to(xp.asarray(x, dtype), batch + x.shape[len(batches[name]) :])
        for name, x in arrays.items()
    }
    return sharded_alike([spread.get(name) for name in given], len(batch))


def _has_precision(data: Any) -> bool:
    kind = getattr(getattr(data, "dtype", None), "kind", "i")
    return kind not in "biu" and not getattr(data, "weak_type", False)
