"""Reconstruct through every perfect-reconstruction bank, with each prefilter and each mode."""

from collections.abc import Iterable, Iterator

import jax
import numpy as np

import jmsf
from jmsf.banks.prefilters import prefilter_names

MODES = "zero", "symmetric", "periodization"  # the others differ only in how they pad
SHAPES = [(7,), (128,), (1001,), (511, 255)]
MOST_COEFFICIENTS = 10**7  # `repeated_row` with r = 64 would turn the image into 4 GB


def perfect_banks(names: Iterable[str]) -> Iterator[jmsf.FilterBank]:
    for bank in map(jmsf.bank, names):
        if jmsf.analysis.reconstruction_defect(bank) < 1e-12:
            # For r = 1 every prefilter is the identity.
            prefilters = prefilter_names(bank) if bank.r > 1 else ["none"]
            yield from (jmsf.bank(bank, prefilter=name) for name in prefilters)


def round_trip_error(bank: jmsf.FilterBank, shape: tuple[int, ...], mode: str) -> float:
    """The largest error for Gaussian noise, through up to three levels."""
    x = np.random.default_rng(shape).normal(size=shape)
    level = min(3, min(shape).bit_length())
    # Names are static under jit, so without them banks of one shape share their compiled code.
    filters = bank.lowpass, bank.highpass, bank.dual_lowpass, bank.dual_highpass
    bank = jmsf.FilterBank(
        *filters, prefilter=jmsf.Prefilter(bank.prefilter.pre, bank.prefilter.post)
    )
    restored = np.asarray(jmsf.waverecn(jmsf.wavedecn(x, bank, mode, level), bank))
    return float(np.abs(restored - x).max()) if restored.shape == shape else np.inf


def fits_in_memory(bank: jmsf.FilterBank, shape: tuple[int, ...]) -> bool:
    _, r, samples = bank.prefilter.pre.shape
    return bool(np.prod(shape) * (r / samples) ** len(shape) <= MOST_COEFFICIENTS)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    every_bank = list(perfect_banks(jmsf.bank_names()))
    for shape in SHAPES:
        banks = [bank for bank in every_bank if fits_in_memory(bank, shape)]
        for mode in MODES:
            errors = [round_trip_error(bank, shape, mode) for bank in banks]
            worst = banks[np.argmax(errors)]
            culprit = f"{worst.name} with {worst.prefilter.name}"
            print(f"{shape} {mode}: at most {max(errors):.1e} ({culprit})", flush=True)
            jax.clear_caches()


if __name__ == "__main__":
    main()
