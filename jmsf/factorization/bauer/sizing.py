"""How the banded algorithms are cut to fit caches, lanes and memory. No result depends on this."""

import math

import numpy as np

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.kernels import MOST_SUMMED
from jmsf.core.arrays import Values, known_size
from jmsf.runtime.chunks import Sizes
from jmsf.runtime.executors import forced_executor
from jmsf.runtime.timing import Work

# The response of `H^-1` advances by so many samples at once. A higher power of its transition
# matrix would blur multiple eigenvalues.
LEAP = 16
MOST_SWEPT_IN_NUMPY = 2**22  # entries of the bands that share each of Python's steps

_LARGEST_GROUP = 16  # rows in a step, which is enough for a matrix product to run at speed
_GROUP_IN_NUMPY = 32  # rows, whose arithmetic takes about as long as Python does over one step
_CACHED_ENTRIES = 2**17  # what the second-level cache holds of a band, beside its copies
_MOST_PARTS = 32
_SHORT_ENTRIES = 2**14
_FEWEST_STRETCHES = 32  # an easy band takes three or four passes, which fewer would not repay
_IDLE_THREADS = 2**20  # so many entries take an accelerator hardly longer than one does


def cpu_lanes(taps: int, r: int) -> int:
    """The bands to take side by side. A few hide the wait for each pivot's square root."""
    return 16 if taps * r <= 4 else 4 if taps * r <= 20 else 1


def group_size(taps: int, r: int) -> int:
    """The block rows in one step. A step moves the whole update, so a wide band takes more rows."""
    width = (taps - 1) * r
    return max((2 if width < 12 else 4 if width <= 40 else _LARGEST_GROUP) // r, 1)


def group_size_in_numpy(count: int, taps: int, r: int) -> int:
    """The same in NumPy, where many lanes or many rows must share Python's time for a step."""
    has_lanes = count >= _GROUP_IN_NUMPY and taps * r <= 2 * linalg.LARGEST_UNROLLED
    return group_size(taps, r) if has_lanes else max(_GROUP_IN_NUMPY // r, 1)


def merged_steps(rows: int, width: int) -> int:
    """How many steps of so many `rows` an accelerator's compiler fuses, given them by entries."""
    return 0 if width > 8 or rows > 2 else 8 // rows


def count_parts(count: int, size: int, taps: int, r: int) -> int:
    """Into how many parts to cut a chunk of bands, so that each is reordered within the cache."""
    wanted = -(-known_size(count * size * taps * r * r) // _CACHED_ENTRIES)
    return max(min(wanted, _most_parts(size, taps, r)), 1)


def count_stretches(steps: int, entries: int) -> int:
    """Into how many stretches an accelerator cuts a recursion whose state has so many `entries`."""
    count = min(math.isqrt(steps), _IDLE_THREADS // known_size(entries))
    return count if count >= _FEWEST_STRETCHES else 1


def factor_entries(size: int, taps: int, r: int) -> tuple[int, int]:
    """The work entries of one band's factorization: in an uncut batch, and in a chunk.

    `runtime.chunks` allows 256 bytes for a work entry. An uncut batch needs only a few copies of
    one part and of the update, at up to 16 bytes for a number. A chunk is copied whole, in and out.
    """
    band, update = size * taps * r * r, ((group_size(taps, r) + taps - 1) * r) ** 2
    uncut = (band // _most_parts(size, taps, r) + update) // 8 + 1
    return uncut, max(update, band // 3 + 4 * uncut)


def sweep_entries(size: int, taps: int, r: int) -> int:
    """The same for a derivative's sweep, which holds three whole bands in both orders."""
    width = (group_size(taps, r) + taps - 1) * r
    return max(width**2, size * width * r // 2)


def solve_sizes(size: int, taps: int, r: int, columns: int) -> tuple[int, int, int]:
    """The lanes on a CPU, and the work entries in a chunk and in an uncut batch."""
    entries = size * r * (taps * r + 2 * known_size(columns))
    fitting = MOST_SUMMED // max(known_size(columns) * taps * r * r, 1)
    return min(max(fitting, 1), 8), entries // 2 + 1, entries // 10 + 1


def of_bauer(taps: int, r: int) -> Sizes:
    """As many lanes as fit one kernel. No rows are stored, so more lanes cost no more cache."""
    fitting = MOST_SUMMED // (taps * r) ** 2
    lanes = min(1 << fitting.bit_length() - 1, 32) if fitting >= 4 else 1
    return Sizes(lanes, taps * r * r * max(taps, LEAP // 4))


def of_bauer_derivative(size: int, taps: int, r: int) -> Sizes:
    """Reverse mode keeps an update of `(taps r)^2` numbers at each checkpoint."""
    kept = (bauer_checkpoints(size, taps) + 1) * (taps * r) ** 2 // 4 + 1
    return Sizes(of_bauer(taps, r).cpu_lanes, kept)


def bauer_checkpoints(size: int, taps: int) -> int:
    """The updates that reverse mode keeps. They take as much memory as the rows between two."""
    return math.isqrt(4 * size // taps) + 1


def bands_in_cache(entries: int) -> int:
    return max(_CACHED_ENTRIES // (2 * entries), 1)


def copies_by_entries(taps: int, r: int) -> bool:
    """Whether to copy a band entry by entry, so that NumPy's innermost loop runs down its rows."""
    return r <= 4 and taps * r <= 16


def is_short(band: Values, *others: Values) -> bool:
    """Whether LAPACK is done with one band before an executor could be chosen for it."""
    is_plain = all(type(x) is np.ndarray and x.size <= _SHORT_ENTRIES for x in (band, *others))
    return is_plain and band.ndim == 4 and forced_executor() != "xla"


def over_lapack(shape: tuple[int, ...]) -> Work:
    """What compiled code saves on bands of this shape. On wide ones LAPACK is the faster."""
    *_, taps, r, _ = shape
    rows = math.prod(shape[:-3]) * r
    return Work(operations=60 * rows * (cpu_lanes(taps, r) > 1), kernels=70)


def derivative_work() -> Work:
    """Only the steps that NumPy has already taken count toward compiling a derivative."""
    return Work(kernels=100)


def bauer_work(count: int, size: int, taps: int, r: int) -> Work:
    return Work(steps=5 * size, operations=60 * size * count * taps * r * r, kernels=140)


def _most_parts(size: int, taps: int, r: int) -> int:
    # Each part costs a few kernels, so it should have many rows. The parts' length is rounded up,
    # and with at most sqrt(steps) of them the excess is less than one part.
    # `factor_bands` relies on that.
    group = group_size(taps, r)
    return max(min(size // max(taps, 32), math.isqrt(size // group), _MOST_PARTS), 1)
