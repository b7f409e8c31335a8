"""The default's whole policy: which route, and when to move to the next."""

from scipy.fft import next_fast_len

from jmsf.execution.chunks import Platform
from jmsf.execution.executors import Cost
from jmsf.execution.lanes import LARGEST_UNROLLED, LARGEST_UNROLLED_ALONE
from jmsf.factorization.solvers.cepstrum import Cepstrum
from jmsf.factorization.solvers.doubling import Doubling, step_operations
from jmsf.factorization.solvers.interface import Plan, Router
from jmsf.factorization.solvers.newton import Newton
from jmsf.factorization.solvers.schur import HastySchur, Schur
from jmsf.factorization.solvers.wilson import Wilson
from jmsf.factorization.tangent import suits_dense_tangent
from jmsf.limits import MAX_WIDTH

_NARROW = 6  # up to this degree x channels, all of doubling costs less than a try at anything else
_LONG = 512  # taps, from which a failed FFT costs under a third of Newton's method
_DENSITIES = 8, 16, 64  # the last is enough for zeros 1 / n from the circle
_MOST_SAMPLES = 2**26  # half a gigabyte for each array
_LONGEST_QUADRATIC = 2**16  # taps, at which a route of O(n^2) a step takes minutes
_FEWEST_TAPS_FOR_FFTS = 32  # from which even the finest grid is less work than doubling
_FEWEST_USEFUL_ROWS = 24  # Schur's recursion needs more unless every zero is within radius 1/2


class Auto(Router):
    """Chooses among the solvers. Only unfinished problems move to the next route.

    1. Schur's recursion is cheapest when every zero is well inside the circle. It runs for as long
       as its rate of convergence promises to finish for less than the next route would cost.
       For a long filter, FFTs on a fixed grid come before it, or for a scalar in its place.
    2. Doubling, or for long scalars Newton's method, hardly minds how near the circle a zero is.
    3. Newton's method polishes a factor that was left rough, and settles whether a problem that
       might be singular to within its noise really is.

    On an accelerator each step of a loop waits for the host. So it skips Schur's recursion, tries
    FFTs on shorter filters too, and takes a scalar's Newton step as one dense solve.
    What remains is degenerate or indefinite, and is flagged as `STALLED`.
    """

    def plan(self, count: int, taps: int, r: int, platform: Platform, real: bool) -> Plan:
        width = (taps - 1) * r
        accelerated = platform is Platform.ACCELERATOR
        newton = Newton(dense=accelerated and suits_dense_tangent(taps, r, real))
        if width <= _NARROW:
            return Plan((Doubling(),), polisher=Newton())
        if r == 1 and taps >= _LONG:
            grids = tuple(Cepstrum(d) for d in _DENSITIES if d * taps <= _MOST_SAMPLES or d <= 8)
            return Plan(grids) if taps > _LONGEST_QUADRATIC else Plan((*grids, newton), newton)
        # Wilson's method is the FFT route for matrices. It wins only on longer filters.
        densities = [8] if taps >= 4 * _LONG else []
        if accelerated and width >= _LONG and taps >= _FEWEST_TAPS_FOR_FFTS:
            densities = [d for d in (8, 64, 512) if d * taps * r * r <= _MOST_SAMPLES]
        fft = tuple(Wilson(next_fast_len(d * taps, real=True)) for d in densities)
        if width > MAX_WIDTH:
            return Plan(
                fft
                if fft and taps > _LONGEST_QUADRATIC
                else (*fft, HastySchur(max_steps=200 * (taps + 19)))
            )
        robust, _, reserves = Doubling().plan(count, taps, r, platform, real)
        if accelerated:
            return Plan((*fft, *robust), newton, reserves)
        work = 1 if real else 4  # real products in each complex one
        if platform is Platform.NUMPY:
            doubling = _numpy_doubling_cost(width, r, work)
            if r == 1 and _numpy_newton_cost(count, taps) < doubling:
                robust, reserves, doubling = (Newton(),), (), _numpy_newton_cost(count, taps)
            # A try that fails should add little to a script's time.
            rows = int(doubling / _numpy_row_cost(count, taps, r, work) / 3)
        elif r == 1:
            robust, reserves = (Newton(),), ()
            rows = 16 * taps + 400  # what a dozen of its steps cost
        else:
            rows = int(_doubling_cost(count, width, r, work) / _row_cost(count, taps, r, work))
        cheap = (HastySchur(max_steps=rows),) if rows >= _FEWEST_USEFUL_ROWS + taps else ()
        return Plan((*fft, *cheap, *robust), Newton(), reserves)

    def cost(self, count: int, taps: int, r: int) -> Cost:
        if r == 1 and taps >= _LONG:  # the steps of a problem that the FFTs fail are booked later
            return Cepstrum(_DENSITIES[0]).cost(count, taps, r)
        saving, compiling = super().cost(count, taps, r)
        if r == 1:
            saving = min(saving, 1e-3 + 1e-6 * count * _numpy_newton_cost(count, taps))
        return Cost(saving, compiling)


AUTO = Auto()

# These costs are per problem, in microseconds on one core, fitted to the benchmarks.
# Only their ratios matter, and only to within a factor of two.


def _doubling_cost(count: int, width: int, r: int, work: int) -> float:
    if width <= LARGEST_UNROLLED and count > 1:
        return 30 / count + work * width**3 / 100
    return work**0.5 * (40 + width**2 / 18) + work * min(step_operations(width, r)) / 5000


def _row_cost(count: int, taps: int, r: int, work: int) -> float:
    side_by_side = min(count, Schur().cpu_lanes(taps, r))
    if side_by_side > 1 or r <= LARGEST_UNROLLED_ALONE:
        return 0.8 / side_by_side + work * taps * r**3 / 1600
    return work**0.5 * (3 + r**2 / 40) + work * taps * r**3 / 15_000


def _numpy_doubling_cost(width: int, r: int, work: int) -> float:
    if width <= LARGEST_UNROLLED:
        return work * width**3 / 16
    return 600 + width**2 / 4 + work * min(step_operations(width, r)) / 4000


def _numpy_newton_cost(count: int, taps: int) -> float:
    return taps * (500 / max(count, 1) + 3 + taps / 15)


def _numpy_row_cost(count: int, taps: int, r: int, work: int) -> float:
    if r <= LARGEST_UNROLLED:
        return 60 / max(count, 1) + work * taps * r**3 / 300
    return 60 / max(count, 1) + 30 + work * taps * r**3 / 5000
