"""Published banks and prefilters, from closed forms where they exist. docs/banks.md credits them.

A bank is its lowpass and highpass filters, then their duals if it has any.
"""

from typing import Any

import numpy as np
from numpy import sqrt

Filters = tuple[np.ndarray, ...]

_ROOT2 = sqrt(2)
SIGNS = np.diag([1.0, -1.0])
EXCHANGE = np.array([[0.0, 1.0], [1.0, 0.0]])


def _mirror(start: Any, taps: int, left: np.ndarray = SIGNS, right: np.ndarray = SIGNS) -> Any:
    """A filter with `F_k = left F_{taps-1-k} right`, from its first half."""
    start = np.array(start, float)
    return np.concatenate([start, left @ start[: taps - len(start)][::-1] @ right])


def _delay(taps: np.ndarray, by: int) -> np.ndarray:
    return np.pad(taps, ((by, 0), (0, 0), (0, 0)))


def _ghm() -> Filters:
    s = _ROOT2
    lowpass = [[6 * s, 16, -1, -3 * s], [6 * s, 0, 9, 10 * s], [0, 0, 9, -3 * s], [0, 0, -1, 0]]
    highpass = [[-1, -3 * s, s, 6], [9, -10 * s, -9 * s, 0], [9, -3 * s, 9 * s, -6], [-1, 0, -s, 0]]
    return np.reshape(lowpass, (4, 2, 2)) / 20, np.reshape(highpass, (4, 2, 2)) / 20


def _cl() -> Filters:
    q = sqrt(7)
    lowpass = _mirror([[[2, -2], [q, -q]], [[4, 0], [0, 2]]], 3)
    highpass = _mirror([[[2, -2], [-1, 1]], [[-4, 0], [0, 2 * q]]], 3)
    return lowpass * _ROOT2 / 8, highpass * _ROOT2 / 8


def _cl3() -> Filters:
    a, b, c = sqrt(10), sqrt(6), sqrt(15)
    outer = [[10 - 3 * a, 5 * b - 2 * c], [5 * b - 3 * c, 5 - 3 * a]]
    inner = [[30 + 3 * a, 5 * b - 2 * c], [-5 * b - 7 * c, 15 - 3 * a]]
    lowpass = _mirror([outer, inner], 4) * _ROOT2 / 80
    return lowpass, -alternating_flip(lowpass)


def alternating_flip(lowpass: Any) -> Any:
    """`D_k = (-1)^k C_{n-k} X`, the highpass filter of the symmetric four-tap banks."""
    signs = (-1) ** np.arange(lowpass.shape[-3], dtype=np.int8)[:, None, None]
    return signs * lowpass[..., ::-1, :, ::-1]


def _integer_haar() -> Filters:
    starts = [[1, 0], [-0.5, 0.5]], [[0.5, 0.5], [0, 1]], [[1, 0], [-1, 1]], [[1, 1], [0, 1]]
    lefts = SIGNS, -SIGNS, SIGNS, -SIGNS
    return tuple(_mirror([f], 2, left) / _ROOT2 for f, left in zip(starts, lefts, strict=True))


def _alpert2() -> Filters:
    lowpass = _mirror([[[2, 0], [-sqrt(3), 1]]], 2)
    return lowpass * _ROOT2 / 4, _mirror([[[1, sqrt(3)], [0, 2]]], 2, -SIGNS) * _ROOT2 / 4


def _hermite_dual(lowpass: Any, highpass: Any, dual_highpass: Any) -> Filters:
    """A bank whose synthesis functions are the cubic Hermite splines."""
    hermite = _mirror([[[4, 6], [-1, -1]], [[8, 0], [0, 4]]], 3) / 16
    filters = _mirror(lowpass, 5), _delay(_mirror(highpass, 3), 2), _delay(hermite, 1)
    return tuple(_ROOT2 * f for f in (*filters, _delay(_mirror(dual_highpass, 5), 1)))


def _bih52s() -> Filters:
    return _hermite_dual(
        [
            [[-73 / 1296, -77 / 1944], [773 / 2160, 3229 / 12960]],
            [[1 / 4, 89 / 972], [-187 / 120, -91 / 162]],
            [[397 / 648, 0], [0, 6091 / 6480]],
        ],
        np.array([[[-2, -1], [3, 1]], [[4, 0], [0, 4]]]) / 16,
        [
            [[67 / 480, 7 / 480], [-95 / 1944, -1 / 324]],
            [[-1 / 2, -187 / 120], [89 / 486, 91 / 162]],
            [[173 / 240, 0], [0, 13 / 9]],
        ],
    )


def _bih54n() -> Filters:
    return _hermite_dual(
        np.array([[[-18, -10], [99, 54]], [[48, 8], [-252, -36]], [[132, 0], [0, 240]]]) / 192,
        np.array([[[4, 2], [-3, -1]], [[-8, 0], [0, -4]]]) / 16,
        np.array([[[-15, 9], [2, -6]], [[96, 252], [-32, -72]], [[-162, 0], [0, -684]]]) / 384,
    )


def _bighm2() -> Filters:
    highpass = [[[6, -4], [39, -26]], [[-26, -4], [-169, -26]], [[20, 80], [-104, 676]]]
    dual_lowpass = [[[-1, 1], [-1, 1]], [[1, -9], [1, -9]], [[40, -10], [26, 4]]]
    return (
        _delay(_mirror([[[5, 0], [8, -2]]], 2), 2) * _ROOT2 / 10,
        _mirror(highpass, 6) * _ROOT2 / 52,
        _mirror(dual_lowpass, 6) * _ROOT2 / 80,
        _delay(_mirror([[[0, 65], [2, 8]]], 2), 2) * _ROOT2 / 400,
    )


def _swap_roles(filters: Filters) -> Filters:
    return filters[2:] + filters[:2]


def _bat(radicand: int, lowpass: Any, low_scale: int, highpass: Any, high_scale: int) -> Filters:
    """Each entry is a pair (a, b) that stands for `a + b sqrt(radicand)`."""
    low, high = (np.reshape(f, (-1, 2, 2, 2)) @ [1, sqrt(radicand)] for f in (lowpass, highpass))
    taps = 2 * len(low) - 1
    return (
        _mirror(low, taps, EXCHANGE, EXCHANGE) * _ROOT2 / low_scale,
        _mirror(high, taps, SIGNS, EXCHANGE) / high_scale,
    )


def _cardinal(samples: list[float]) -> Filters:
    """An interpolating bank, which one scalar filter determines."""
    taps = len(samples)
    lowpass = np.zeros((taps, 2, 2))
    lowpass[:, 0, 0] = samples
    lowpass[:, 1, 0] = (-1) ** (np.arange(taps) + taps // 2) * lowpass[::-1, 0, 0]
    lowpass[taps // 2 - 2, 0, 1] = lowpass[taps // 2 - 1, 1, 1] = 1 / _ROOT2
    return lowpass, -lowpass @ SIGNS


def _donovan3() -> Filters:
    def rows(q: float) -> tuple[list[list[float]], list[list[float]]]:
        """The long scaling function and the short ones. Negating sqrt(5) mirrors them."""
        a, b, c = sqrt(154), sqrt(14), sqrt(22)
        long = [[0, -a * (3 + 2 * q) / 3696, b * (2 + 5 * q) / 1232]]
        long += [[-_ROOT2 * (3 + 2 * q) / 44, a * (67 + 30 * q) / 3696, b * (q - 10) / 112]]
        short = [[0, 3 * _ROOT2 / 8, c * (q - 4) / 88]]
        short += [[0, c * (32 + 7 * q) / 264, _ROOT2 * (4 * q - 5) / 88]]
        return long, short

    def wavelet_rows(q: float) -> list[list[float]]:
        a, b = sqrt(7), sqrt(77)
        return [
            [0, b * (q - 2) / 264, a * (13 - 6 * q) / 88],
            [0, -a * (1 + q) / 336, b * (3 * q - 1) / 1232],
            [-sqrt(11) * (1 + q) / 44, a * (29 + 13 * q) / 336, b * (17 * q - 75) / 1232],
        ]

    (long, short), (long_end, short_end) = (map(np.array, rows(q)) for q in (sqrt(5), -sqrt(5)))
    wavelet, wavelet_end = (np.array(wavelet_rows(q)) for q in (sqrt(5), -sqrt(5)))
    odd = np.array([1, 1, -1])
    lowpass, highpass = np.zeros((2, 4, 3, 3))
    lowpass[:2, 0] = long
    lowpass[2:, 0, 1:] = (long_end * odd)[::-1, 1:]
    lowpass[2:, 0, 0] = 1 / _ROOT2, long_end[1, 0]
    lowpass[2, 1:], lowpass[3, 1:] = short, short_end * np.outer([1, -1], odd)
    lowpass[3, 1:, 0] = sqrt(154) / 22, -sqrt(70) / 22
    highpass[2:, 0] = wavelet[0], wavelet_end[0] * odd
    highpass[:, 1] = -lowpass[:, 0]
    highpass[:2, 2] = wavelet[1:]
    highpass[2:, 2, 1:] = -(wavelet_end * odd)[:0:-1, 1:]
    highpass[2, 1, 0] = 1 / _ROOT2
    highpass[3, 0, 0], highpass[3, 2, 0] = 13 / 22, -wavelet_end[2, 0]
    return lowpass, highpass


# fmt: off
BANKS: dict[str, Filters] = {
    "ghm": _ghm(),
    "cl": _cl(),
    "cl3": _cl3(),
    "integer_haar": _integer_haar(),
    "alpert2": _alpert2(),
    "bih52s": _bih52s(),
    "bih32s": _swap_roles(_bih52s()),
    "bih54n": _bih54n(),
    "bih34n": _swap_roles(_bih54n()),
    "bighm2": _bighm2(),
    "bighm6": _swap_roles(_bighm2()),
    "bat1": _bat(
        7,
        [[0, 0, 2, 1, 0, 0, 2, -1], [3, 0, 1, 0, 1, 0, 3, 0]], 8,
        [[0, 0, -2, 0, 0, 0, 1, 0], [2, 0, 2, 0, 0, -1, 0, 1]], 4,
    ),
    "bat2": _bat(
        31,
        [[0, 0, -31, 1, 0, 0, -13, 3],
         [93, -13, 217, 23, -1, 1, 11, -11],
         [341, -11, 23, 7, 23, 7, 341, -11]], 640,
        [[0, 0, 46, -6, 0, 0, 47, -7],
         [22, -2, -182, 2, 9, 1, -159, 9],
         [114, 6, 114, 6, 103, 17, -103, -17]], 320,
    ),
    "bat3": _bat(
        15199,
        [[0, 0, -2989, 97, 0, 0, 12405, -105],
         [537, 69, -75969, -525, -23505, 195, 13769, -43],
         [73925, 551, 1202922, -882, 22083, -111, -192186, 450],
         [901278, 1638, 300050, -1334, 300050, -1334, 901278, 1638]], 2232320,
        [[0, 0, -11484, 132, 0, 0, 12021, -63],
         [-4708, 4, -48004, -220, 7697, -101, -25921, -331],
         [-31100, -284, 600664, 152, -44869, -241, 300614, 1486],
         [-505368, 216, -505368, 216, -697554, 666, 697554, -666]], 1116160,
    ),
    "cardbal2": _cardinal(
        [x * _ROOT2 / 64 for x in (1, 4 + sqrt(15), 30, -2 * sqrt(15), 1, sqrt(15) - 4)]
    ),
    "cardbal3": _cardinal([
        0.007771415294602781, 0.018901913230780706, 0.15346244941282855, 0.672498128406285,
        -0.15346244941282855, 0.012511565868182903, -0.007771415294602781, 0.0031951736812989026,
    ]),
    "cardbal4": _cardinal([
        -4.5995944057047434e-07, -0.0017261738650892532, -0.004918030429778149,
        0.029001621322519655, 0.19092914488213528, 0.6525562083715206, -0.18972126188005747,
        0.029000816072934824, 0.003106205926661445, -0.0017255296654213879,
        0.0006044014604794718, -1.6104991696635452e-07,
    ]),
    "donovan3": _donovan3(),
}
# fmt: on


def _with_inverse(pre: Any) -> Filters:
    return np.array([pre], float), np.linalg.inv([pre])


def _with_transpose(pre: Any) -> Filters:
    return np.reshape(pre, (-1, 2, 2)), np.reshape(pre, (-1, 2, 2)).mT


def _sum_and_difference(slope: float) -> dict[str, Filters]:
    return {"interpolating": _with_inverse([[1 / 4, 1 / 4], [-slope, slope]])}


# The prefilters that were designed for one bank, as their pre and post taps.
# fmt: off
PREFILTERS: dict[str, dict[str, Filters]] = {
    "ghm": {
        "hardin_roach": _with_transpose([
            0.11942337067748449, 0.9915817143825826, -0.00598315472909371, -0.04967860804827824,
            0.04967860804827825, -0.00598315472909371, 0.9915817143825825, -0.11942337067748447,
        ]),
        "hardin_roach_1": _with_transpose([
            0.23184851839910744, 0.3298205429418761, -0.162978736882794, -0.23184851841119727,
            -0.29459505808454195, 0.8187567535944067, 0.8187567535944067, 0.29459505808454195,
            0.23184851841119727, -0.16297873688279396, 0.3298205429418761, -0.23184851839910747,
        ]),
        "hardin_roach_3": _with_transpose([
            -0.0036003129094857498, 0.08439740343904058, 0.00015358592228027459,
            -0.0036003129092179176, 0.9927991854721925, 0.08485816120900257, -0.08485816120900257,
            0.9927991854721925, -0.003600312909217918, -0.0001535859222802746,
            -0.08439740343904058, -0.0036003129094857498,
        ]),
        "interpolating": (
            np.array([[[3, 10], [0, 0]], [[3, 0], [8 * _ROOT2, 0]]]) * _ROOT2 / 16,
            np.array([[[0, 0], [8 * _ROOT2, -3]], [[0, 10], [0, -3]]]) / 10,
        ),
        "minimal": _with_inverse([[2 * _ROOT2, -_ROOT2], [1, 0]]),
    },
    "cl": _sum_and_difference((1 - sqrt(7)) / 6),
    "bih52s": _sum_and_difference(1),
    "bih54n": _sum_and_difference(1),
    "bih32s": _sum_and_difference(1 / 15),
    "bih34n": _sum_and_difference(1 / 15),
    "bighm2": _sum_and_difference(-1 / 3),
    "bighm6": _sum_and_difference(-1 / 3),
}
# fmt: on
