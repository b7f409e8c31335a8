"""Put computed values back into the type that a file stores."""

import numpy as np


def to_dtype(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Round and clip to an integer type, where a plain cast would truncate and wrap."""
    if dtype.kind in "iu":
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        below = high if float(high) == high else np.nextafter(float(high), 0)
        values = np.clip(np.rint(values, dtype=float), low, below)
    return values > 0.5 if dtype.kind == "b" else values.astype(dtype)
