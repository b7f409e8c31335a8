"""Blocked Cholesky factorization of banded matrices, `A = R^H R` with `R = L^H`.

This is the outer product form of Cholesky's method (Golub and Van Loan, 2013), by blocks. Let
`[A_0, A_1]` be a block row from its diagonal block on, and `U` what the earlier rows take from it
and from the next `n`. One step is

    R_0^H R_0 = A_0 - U_00,    R_0^H R_1 = A_1 - U_01,    U <- U_11 + R_1^H R_1.

It has `r` pivots in sequence, where a row of `L` would have `n r`.
"""

import functools
import itertools
from typing import Any

import numpy as np
from jaxtyping import Inexact

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.batched_linalg import Lanes
from jmsf.backends.dispatch import namespace
from jmsf.core.arrays import Values
from jmsf.core.limits import MAX_WIDTH, check_size
from jmsf.factorization.bauer import sizing, storage, sweeps
from jmsf.factorization.bauer.sweeps import Bands, Rows

Update = Inexact[Values, "width width lanes"]  # U, with a last block row and column of zeros
Row = Inexact[Values, "r width lanes"]


def eliminate(update: Update, row: Row) -> tuple[Update, Row]:
    """One step: from `U` and `[A_0, A_1]` to the next `U` and `[R_0, R_1]`."""
    xp, r = namespace(update, row), len(row)
    unrolled = linalg.fits_one_kernel(update, r)
    factor = xp.barrier(linalg.cholesky_rows(row - update[:r], unrolled))
    rest = factor[:, r:]
    moved_up = update[r:, r:] + linalg.matmul(linalg.adjoint(rest), rest, unrolled)
    return xp.padded_like(update, moved_up), factor


def eliminate_by_entries(update: Update, rows: Rows) -> tuple[Update, Rows]:
    """Several steps, with each entry as an array of its own, which a GPU's compiler can fuse.

    The compiler may compute an entry in several places, and after a small pivot the copies must
    agree to the last bit. So each product is rounded on its own, by adding a zero that the compiler
    cannot see. It might otherwise fuse the product with the next sum in one copy and not another.
    """
    xp, (_, r, width, _) = namespace(update), rows.shape
    zero, factors = update[-1, -1], []
    U = {(i, j): update[i, j] for i in range(width - r) for j in range(i, width - r)}

    def conjugate_product(a: Values, b: Values) -> Values:
        if not np.iscomplexobj(a):
            return a * b + zero
        (rr, ri), (ir, ii) = (
            [x * y + zero.real for y in (b.real, b.imag)] for x in (a.real, a.imag)
        )
        return xp.from_parts(rr + ii, ri - ir)

    for row in rows:
        for i in range(r):
            rest = {j: row[i, j] - U.pop((i, j), 0) for j in range(i, width)}
            rest[i] = (pivot := rest[i].real).astype(update.dtype)
            inverse_root = xp.rsqrt(pivot)
            R = {j: entry * inverse_root for j, entry in rest.items()}
            factors += [R.get(j, zero) for j in range(width)]
            for k, j in itertools.combinations_with_replacement(range(i + 1, width), 2):
                U[k, j] = U.get((k, j), 0) + conjugate_product(R[k], R[j])
        U = {(i - r, j - r): entry for (i, j), entry in U.items()}
    entries = [U.get(place, zero) for place in np.ndindex(width, width)]
    return xp.stack(entries).reshape(update.shape), xp.stack(factors).reshape(rows.shape)


def factor_bands(bands: Bands) -> Bands:
    """The lower factors. A band that breaks down, or that `storage` finds fault with, gets NaN."""
    xp, (count, size, taps, r, _) = namespace(bands), bands.shape
    group = sizing.group_size(taps, r)
    earlier = xp.zeros((-(-taps // group), group * r, (group + taps - 1) * r, count), bands.dtype)
    update = xp.where(storage.is_by_columns(bands), np.nan, _no_update(earlier[0]))

    def in_parts(bands: Bands, update: Update, scan: Any, parts: int) -> Bands:
        length = group * -(-size // (group * parts))

        def part(index: Any, state: tuple[Update, Rows, Bands]) -> tuple[Update, Rows, Bands]:
            update, earlier, L = state
            first = size - (parts - index) * length  # the first part may start before the matrix
            update, upper = scan(update, sweeps.upper_rows(bands, first, length, group), r)
            upper, start = xp.concatenate([earlier, upper]), xp.maximum(first, 0)
            offset = len(earlier) * group + start - first
            new = sweeps.lower_rows(upper, offset, min(length, size), group, r)
            return update, upper[-len(earlier) :], xp.dynamic_update_slice_in_dim(L, new, start, 1)

        start = update, earlier, xp.zeros_like(bands)
        return xp.fori_loop(np.int32(0), np.int32(parts), part, start)[2]

    parts = sizing.count_parts(count, size, taps, r)
    on_cpu = functools.partial(in_parts, scan=_on_cpu, parts=parts)
    if sizing.count_stretches(size // group, update.size) > 1:
        elsewhere = functools.partial(
            in_parts, scan=lambda U, *x: (U, in_stretches(U, *x)[0]), parts=1
        )
    else:
        elsewhere = functools.partial(in_parts, scan=_merged, parts=parts)
    return xp.platform_dependent(bands, update, cpu=on_cpu, default=elsewhere)


def in_stretches(update: Update, rows: Rows, r: int) -> tuple[Rows, Any]:
    """The rows of `R` and the number of passes, for a band that an accelerator cuts into stretches.

    An error in `U_ij` at a joint is one in `A_ij`, and `U_ii <= A_ii`. So to measure it against
    `sqrt(U_ii U_jj)` keeps the backward error of the plain recursion.
    """

    def scale(update: Update) -> Lanes:
        roots = abs(linalg.diagonal(update)) ** 0.5
        return roots[:, None] * roots

    return sweeps.in_stretches(functools.partial(_merged, r=r), update, rows, scale=scale)


def _checked_step(update: Update, row: Row, r: int) -> tuple[Update, Row]:
    update, factor = eliminate(update, storage.hermitian(row, r))
    return update, _unless_singular(factor, row)


def _unless_singular(factor: Row, row: Row) -> Row:
    xp, width = namespace(factor), factor.shape[1]
    pivots, variances = (xp.stack([x[j, j].real for j in range(len(x))]) for x in (factor, row))
    return xp.where(storage.has_sound_pivots(pivots, variances, width).all(axis=0), factor, np.nan)


def _on_cpu(update: Update, rows: Rows, r: int) -> tuple[Update, Rows]:
    return namespace(update).scan(functools.partial(_checked_step, r=r), update, rows)


def _merged(update: Update, rows: Rows, r: int) -> tuple[Update, Rows]:
    """The recursion for an accelerator, with several steps in each launch."""
    xp, (steps, height, width, lanes) = namespace(update), rows.shape
    if not (merged := min(sizing.merged_steps(height, width), steps)):
        unroll = max(linalg.LARGEST_UNROLLED // height, 1)
        return xp.scan(functools.partial(_checked_step, r=r), update, rows, unroll=unroll)

    checked = xp.vmap(functools.partial(storage.hermitian, r=r))(rows)
    whole = steps - steps % merged
    several = checked[:whole].reshape(whole // merged, merged, height, width, lanes)
    update, factors = xp.scan(eliminate_by_entries, update, several)
    update, last = xp.scan(eliminate_by_entries, update, checked[whole:, None])
    factors = xp.concatenate([factors.reshape(whole, *rows.shape[1:]), last[:, 0]])
    return update, xp.vmap(_unless_singular)(factors, rows)


def toeplitz_rows(P: Row, size: int, stretches: int) -> Inexact[Values, "stretches r width lanes"]:
    """The last block row of `L` in each of so many stretches, of which the last ends at `size`.

    The rows are stored as factors are in lanes, and nothing else is kept. Reverse mode keeps one
    update for each stretch, and the rows of one stretch at a time.
    """
    xp, (r, width, _) = namespace(P), P.shape
    length = max(-(-size // stretches), width // r)

    def run(update: Update, P: Row, unroll: int = 1, merged: int = 0) -> Values:
        identity, lag = linalg.identity_like(P), np.arange(width)[:, None] // r
        # A leap takes `merged` rows at once and keeps none. So single steps take the first `head`
        # rows, which may be the identity's, and the last n + 1, which reach the last row of L.
        head = stretches * length - size
        leaps = max(length - head - width // r, 0) // merged if merged else 0

        def advance(_: int, state: tuple[Update, Any, Row]) -> tuple[Update, Any, Row]:
            update, left, last = state
            # Rows of the identity, which nothing is coupled to, come before the first.
            update, factor = eliminate(update, xp.where(left > size, identity, P))
            # Block k of a row of L comes from the row of R that is k before it.
            return update, left - 1, xp.where(lag == (left - 1) % length, factor, last)

        def leap(_: int, update: Update) -> Update:
            return eliminate_by_entries(update, xp.broadcast_to(P, (merged, *P.shape)))[0]

        @xp.checkpoint
        def stretch(state: tuple[Update, Any], _: None) -> tuple[tuple[Update, Any], Row]:
            start, done = (*state, xp.zeros_like(P)), 0
            if leaps:
                update, left, last = xp.fori_loop(0, head, advance, start)
                update = xp.fori_loop(0, leaps, leap, update)
                start, done = (update, left - leaps * merged, last), head + leaps * merged
            update, left, last = xp.fori_loop(done, length, advance, start, unroll=unroll)
            return (update, left), last

        start = update, xp.asarray(stretches * length, np.int32)
        return xp.scan(stretch, start, length=stretches)[1]

    # Many stretches are asked for only by reverse mode, which would keep every entry of a leap.
    update, merged = _no_update(P), 2 * sizing.merged_steps(r, width) * (stretches <= 2)
    unroll = 1 if merged else max(linalg.LARGEST_UNROLLED // r, 1)
    elsewhere = functools.partial(run, unroll=unroll, merged=merged)
    return xp.platform_dependent(update, P, cpu=run, default=elsewhere)


def _no_update(row: Row) -> Update:
    r, width, count = row.shape
    check_size("degree x channels", width - r, MAX_WIDTH)
    return namespace(row).zeros((width, width, count), row.dtype)
