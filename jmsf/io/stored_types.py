"""Put computed values back into the type that a file stores."""

import numpy as np

_AT_ONCE = 2**20  # values, which bounds the copies that rounding makes


def to_dtype(values: np.ndarray, given: np.ndarray, spare_bits: int = 0) -> np.ndarray:
    """In the type of the `given` ones, rounded and clipped where a cast would truncate or wrap.

    One that has not changed keeps the digits that a float cannot hold. An integer's lowest
    `spare_bits` are zero.
    """
    if (dtype := given.dtype).kind == "b":
        return values > 0.5
    limits, step = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype), 2**spare_bits
    high = float(limits.max) if dtype.kind == "f" else limits.max // step * step
    high = high if float(high) == high else np.nextafter(float(high), 0)
    found, stored = values.ravel(), np.array(given, order="C").reshape(-1)
    for start in range(0, values.size, _AT_ONCE):
        new, old = found[start : start + _AT_ONCE], stored[start : start + _AT_ONCE]
        is_float, has_changed = dtype.kind == "f", new != old.astype(new.dtype)
        rounded = new.astype(float) if is_float else np.rint(new / step, dtype=float) * step
        np.copyto(old, np.clip(rounded, float(limits.min), high), "unsafe", has_changed)
    return stored.reshape(values.shape)
