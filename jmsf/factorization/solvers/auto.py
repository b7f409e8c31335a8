"""The default's whole policy: which route, and when to move to the next."""

from scipy.fft import next_fast_len

from jmsf.core.limits import MAX_WIDTH
from jmsf.factorization.solvers import sizing
from jmsf.factorization.solvers.cepstrum import Cepstrum
from jmsf.factorization.solvers.doubling import Doubling
from jmsf.factorization.solvers.interface import Plan, Router
from jmsf.factorization.solvers.newton import Newton
from jmsf.factorization.solvers.schur import HastySchur
from jmsf.factorization.solvers.wilson import Wilson
from jmsf.factorization.tangent import suits_dense_tangent
from jmsf.runtime.chunks import Platform
from jmsf.runtime.timing import Work

_NARROW = 6  # up to this degree x channels, doubling is cheaper than any first try
# Below this many problems x degree x channels, Schur's many steps do not pay in NumPy.
_FEW_FOR_NUMPY = 128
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

    The first step only spares easy problems the others, which decide the status. So a small call in
    NumPy, whose every step is slow, may try doubling in its place.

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
            is_too_long = fft and taps > _LONGEST_QUADRATIC
            return Plan(fft if is_too_long else (*fft, HastySchur(max_steps=200 * (taps + 19))))
        robust, _, fallbacks = Doubling().plan(count, taps, r, platform, real)
        if accelerated:
            return Plan((*fft, *robust), newton, fallbacks)
        if r == 1:
            robust, fallbacks = (Newton(),), ()
        if platform is Platform.NUMPY and count * width <= _FEW_FOR_NUMPY:
            return Plan((*fft, *[Doubling()] * (r == 1), *robust), Newton(), fallbacks)
        rows = sizing.affordable_schur_rows(taps, r, real)
        cheap = (HastySchur(max_steps=rows),) if rows >= _FEWEST_USEFUL_ROWS + taps else ()
        return Plan((*fft, *cheap, *robust), Newton(), fallbacks)

    def work(self, count: int, taps: int, r: int) -> Work:
        if r == 1 and taps >= _LONG:  # the steps of a problem that the FFTs fail are booked later
            return Cepstrum(_DENSITIES[0]).work(count, taps, r)
        if r > 1 or taps - 1 <= _NARROW:
            return super().work(count, taps, r)
        return sizing.long_scalar_work(count, taps)


AUTO = Auto()
