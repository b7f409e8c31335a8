"""Matrix products beyond the precision of their dtype, on any backend.

The factors' leading bits multiply without rounding (Ozaki, Ogita, Oishi and Rump, 2012). Only one
such slice is taken here, which gains about 22 bits in double precision and 8 in single.
"""

import numpy as np

from jmsf.backends.batched_linalg import Lanes, matmul
from jmsf.backends.dispatch import namespace


def extended_product(A: Lanes, B: Lanes) -> tuple[Lanes, Lanes]:
    """`A B` as an exact leading part, and a small rest."""
    bits = (np.finfo(A.dtype).nmant - len(B).bit_length()) // 2
    A_high, B_high = _leading(A, bits, axis=1), _leading(B, bits, axis=0)
    rest = matmul(A_high, B - B_high) + matmul(A - A_high, B)
    return namespace(A).barrier((matmul(A_high, B_high), rest))


def _leading(A: Lanes, bits: int, axis: int) -> Lanes:
    xp, size = namespace(A), abs(A).max(axis=axis, keepdims=True)
    least = np.finfo(A.dtype).minexp + 2
    unit = xp.ldexp(xp.ones_like(size), xp.maximum(xp.frexp(size)[1] - bits, least))
    return xp.round(A * (1 / unit)) * unit
