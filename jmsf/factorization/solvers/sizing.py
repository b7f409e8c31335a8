"""How the solvers fit caches, lanes and memory, and how much work each is expected to be.

The sizes decide how a batch is cut into chunks. The counts of work decide which executor runs it,
and which route `Auto` tries first. They were fitted to the `sweep` and `executors` benchmarks.
"""

from jmsf.backends.batched_linalg import LARGEST_UNROLLED, LARGEST_UNROLLED_ALONE
from jmsf.runtime import timing
from jmsf.runtime.chunks import Sizes
from jmsf.runtime.timing import Effort, Work

SAMPLES_EFFORT = Effort(passes=100, kernels=350)  # of Wilson's iteration, for each sampled entry

_SCHUR_ENTRIES = 8192  # in one array of a chunk; the few arrays then stay in the second-level cache
_WILSON_SAMPLES, _CEPSTRUM_SAMPLES = 4096, 2**15  # in one chunk, for the same reason


def of_doubling(taps: int, r: int) -> Sizes:
    width, entries = (taps - 1) * r, (2 * taps * r) ** 2
    if width <= LARGEST_UNROLLED:
        return Sizes(128 if width <= 6 else 64, entries)
    # Wider problems are solved one by one, and a chunk shares only the scaling and the checks.
    return Sizes(16 if width <= 64 and r <= LARGEST_UNROLLED else 1, entries)


def of_schur(taps: int, r: int, density: int = 1) -> Sizes:
    """The finished factor may be sampled at `density` frequencies for each tap."""
    fitting = _SCHUR_ENTRIES // (taps * r * r)
    lanes = min(fitting // 16 * 16, 128) if r <= LARGEST_UNROLLED and fitting >= 16 else 1
    return Sizes(lanes, taps * r * r * density)


def of_newton(taps: int, r: int, dense: bool) -> Sizes:
    if r > 1:
        is_unrolled = (taps - 1) * r <= LARGEST_UNROLLED
        return Sizes(of_doubling(taps, r).cpu_lanes if is_unrolled else 1, (taps * r) ** 2)
    lanes = 128 if taps <= 8 else 32 if taps <= 160 else 16 if taps <= 400 else 1
    return Sizes(lanes, taps**2 if dense else 4 * taps)


def of_wilson(r: int, frequencies: int) -> Sizes:
    return Sizes(max(_WILSON_SAMPLES // (r * r * frequencies), 1), 2 * frequencies * r * r)


def of_cepstrum(samples: int) -> Sizes:
    return Sizes(max(_CEPSTRUM_SAMPLES // samples, 1), samples)


def of_structured(taps: int, r: int) -> Sizes:
    jacobian = (taps * r * r) ** 2
    return Sizes(min(max(2**16 // jacobian, 1), 128), 8 * jacobian)


def of_tangent(solver: Sizes, taps: int, r: int) -> Sizes:
    """For the derivative of a solver's factor.

    A scalar's keeps each step of a recursion. A matrix's may fall back on a Schur form of the
    companion matrix, which holds half again as many arrays as a chunk's budget allows for.
    """
    in_schur_form = 3 * ((taps - 1) * r) ** 2 // 2 if r > 1 else 0
    return Sizes(solver.cpu_lanes, max(solver.work_entries, (taps * r) ** 2, in_schur_form))


def doubling_work(count: int, taps: int, r: int) -> Work:
    width = (taps - 1) * r
    if width <= LARGEST_UNROLLED:
        return Work(100, 70 * count * width**3, kernels=100 if count == 1 or width <= 2 else 350)
    # The cubic part of the work is LAPACK's under either executor, so compiling saves none of it.
    return Work(steps=100 + 60 * count, operations=170 * count * width**2, kernels=450)


def long_scalar_work(count: int, taps: int) -> Work:
    """By doubling or by Newton's method, whichever is less."""
    doubling = doubling_work(count, taps, 1)
    newton = Work(100 + 50 * taps, count * taps * (3000 + 70 * taps), doubling.kernels)
    return min(doubling, newton, key=timing.saving)


def schur_work(count: int, taps: int, r: int, most_rows: int) -> Work:
    rows = min(300 + 2 * taps, most_rows)  # which zeros 0.05 from the circle need
    if r <= LARGEST_UNROLLED:
        return Work(steps=6, operations=3 * count * taps * r**3, kernels=300).times(rows)
    return Work(steps=6 + 3 * count, kernels=300).times(rows)


def step_operations(width: int, r: int) -> tuple[int, int]:
    """The real additions and multiplications of a dense doubling step, and of one by edges."""
    return width**2 * 22 * width // 3, width**2 * (width // 3 + 28 * r)


def affordable_schur_rows(taps: int, r: int, real: bool) -> int:
    """The rows of Schur's recursion that take as long as the route after it would."""
    if r == 1:
        return 16 * taps + 400  # a dozen Newton steps
    parts, width, lanes = 1 if real else 2, (taps - 1) * r, of_schur(taps, r).cpu_lanes
    products, operations = 2 * parts**2 * taps * r**3, step_operations(width, r)
    row = Work(steps=1 / lanes, operations=products)
    if lanes == 1 and r > LARGEST_UNROLLED_ALONE:
        row = Work(steps=4 * parts, operations=80 * parts * r**2, in_libraries=products)
    # Doubling is counted for a problem that it ends in five to seven steps.
    doubling = Work(operations=4.5 * parts**2 * operations[0])
    if width > LARGEST_UNROLLED:
        in_libraries = 6.5 * parts**2 * min(operations)
        doubling = Work(50 * parts, 185 * parts * width**2, in_libraries=in_libraries)
    return timing.how_many(row, doubling)
