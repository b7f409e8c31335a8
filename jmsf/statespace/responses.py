"""The responses of `I + C (z I - A)^-1 K`, for models with any leading axes."""

import math

import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.dispatch import matmul, namespace
from jmsf.runtime.chunks import map_chunks_anywhere
from jmsf.runtime.compilation import compiled
from jmsf.runtime.timing import Work
from jmsf.statespace.stages import cpu_lanes

_FREQUENCIES = 16  # that are taken at once, so that the work arrays do not grow with the grid


def _transfer_work(A: Array, K: Array, C: Array, n_fft: int) -> Work:
    return Work(steps=n_fft, operations=10 * n_fft * A.size * min(A.shape[-1], 4), kernels=50)


@compiled(static=1, work=_transfer_work)
def transfer(A: Array, K: Array, C: Array, n_fft: int) -> Array:
    """By a solve at each frequency, which keeps its digits where a polynomial's would not."""
    xp, batch, (n, r) = namespace(A), A.shape[:-2], K.shape[-2:]
    dtype, count = np.promote_types(A.dtype, np.complex64), math.prod(batch)
    places = np.arange(n_fft + -n_fft % _FREQUENCIES).reshape(-1, _FREQUENCIES) % n_fft
    points = np.exp(2j * np.pi * places / n_fft).astype(dtype)

    def of_chunk(*chunk: Array) -> Array:
        A, K, C = (xp.repeat(linalg.lanes_last(x)[..., None], _FREQUENCIES, -1) for x in chunk)

        def at(z: Array) -> Array:
            T = linalg.matmul(C, linalg.solve_general(z * linalg.identity_like(A) - A, K))
            return linalg.lanes_first(T + linalg.identity_like(T))

        T = xp.in_turn(xp.checkpoint(at), xp.asarray(points)).swapaxes(0, 1)
        return T.reshape(T.shape[0], places.size, r, r)[:, :n_fft]

    flat = [x.reshape(count, *x.shape[-2:]).astype(dtype) for x in (A, K, C)]
    like = xp.broadcast_to(flat[1][:, None, :1, :1], (count, n_fft, r, r))
    sizes = (
        max(cpu_lanes(n, n) // _FREQUENCIES, 1),
        _FREQUENCIES * (n + r) ** 2 + n_fft * r * r // 8,
    )
    return map_chunks_anywhere(of_chunk, *sizes, *flat, like=like).reshape(*batch, n_fft, r, r)


@compiled(static=1, work=lambda A, K, C, taps: Work(taps, taps * K.size, kernels=20))
def impulse_response(A: Array, K: Array, C: Array, taps: int) -> Array:
    xp = namespace(A)
    later = xp.scan(lambda x, _: (matmul(A, x), matmul(C, x)), K, length=taps)[1]
    first = 0 * later[:1] + np.eye(K.shape[-1], dtype=K.dtype)
    return xp.moveaxis(xp.concatenate([first, later[:-1]]), 0, -3)
