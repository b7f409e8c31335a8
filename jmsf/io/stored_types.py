"""Put computed values back into the type that a file stores."""

import numpy as np

_AT_ONCE = 2**20  # values, which bounds the copies that rounding makes


def to_dtype(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Round and clip to an integer type, where a plain cast would truncate and wrap."""
    if dtype.kind not in "iu":
        return values > 0.5 if dtype.kind == "b" else values.astype(dtype, order="C")
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    below = high if float(high) == high else np.nextafter(float(high), 0)
    given, stored = values.ravel(), np.empty(values.size, dtype)
    for start in range(0, values.size, _AT_ONCE):
        part = slice(start, start + _AT_ONCE)
        stored[part] = np.clip(np.rint(given[part], dtype=float), low, below)
    return stored.reshape(values.shape)
