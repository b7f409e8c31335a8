"""Size limits, checked before memory is allocated. docs/files.md explains each."""

import numbers

MAX_ENTRIES = 2**30  # numbers in one array
MAX_WIDTH = 2**13  # side of a square work matrix, such as degree x channels
MAX_STRUCTURED_ENTRIES = 2**12  # entries of a P whose zeros on the circle are imposed
MAX_STRUCTURED_WIDTH = 2**10  # and its degree x channels
MAX_DENSE_UNKNOWNS = 4200  # of a linear system that is solved at each step; 1 s on one core
MAX_LIFTED_TAPS = 2**14  # of a scalar that the host takes by a method of O(n^2) a step
MAX_LIFTED_WIDTH = 2**12  # degree x channels of a matrix problem that the host takes at all
MAX_TAPS = 2**24  # its FFT grid then takes a gigabyte for each array
MAX_DESIGN_ORDER = 256  # also of its delays and its r; far past any design that would finish
MAX_DESIGN_STEPS = 10**7
MAX_FILTER_VALUES = 2**26  # of a function, or of the filter that several levels add up to
MAX_SHIFTS = 2**16  # of the denoiser, which are all that differ in an image at eight levels
MAX_RATES = 2**10  # on a rate-distortion curve, each of which quantizes the data 17 times
MAX_ROWS = 10**9  # block rows of Bauer's method
MAX_TEXT_BYTES = 2**28  # ten million rows of a few columns, which take minutes
MAX_PIXELS = 2**28  # a square of 16,384 a side


def check_size(what: str, size: int, limit: int = MAX_ENTRIES) -> None:
    """Refuse a request whose `size` is past `limit`. That of an export may be a mere symbol."""
    if isinstance(size, numbers.Real) and size > limit:
        raise ValueError(f"Too large: {what} would be {size:,}, and the limit is {limit:,}.")
