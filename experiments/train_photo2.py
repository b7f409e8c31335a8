"""Train `photo2` again. Prints its lead on the training images, and with --write stores it."""

import sys
import time

import numpy as np

import jmsf.numpy as jmsf
from experiments.design_catalog import store
from experiments.images import grey

IMAGES = "chelsea", "coffee", "motorcycle", "rocket", "coins", "grace_hopper"
STEPS = 120


def trained(lifting: jmsf.design.Lifting) -> jmsf.FilterBank:
    """For both boundaries. Periodization alone would suit it to the jumps at the tiles' edges."""
    images = [grey(name) for name in IMAGES]
    wrapped, mirrored = (
        jmsf.design.losses.rate_distortion(images, mode=mode)
        for mode in ("periodization", "nonexpansive")
    )
    loss = 0.5 * (wrapped + mirrored)
    return jmsf.design.optimize_bank(lifting, loss, starts=1, steps=STEPS, progress=True).bank


def start() -> jmsf.design.Lifting:
    """SA4 with the sum and the difference of its wavelets, which are each other's mirror images.

    Each is shorter than an even or an odd one, and the two share a band's histogram.
    """
    sa4, mixing = jmsf.bank("sa4"), np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    prefilter = jmsf.bank("photo2").prefilter  # which is fixed, and not trained
    mixed = jmsf.FilterBank(sa4.lowpass, mixing @ sa4.highpass, prefilter=prefilter)
    return jmsf.design.Lifting(mixed, steps=4, taps=3, symmetric=True, balanced=True)


def main() -> None:
    began = time.perf_counter()
    bank = trained(start())
    print(f"Training took {time.perf_counter() - began:.0f} s.")
    for name in IMAGES:
        ours, theirs = (jmsf.analysis.rate_distortion(grey(name), b) for b in (bank, "bior4.4"))
        print(f"{name:11} {np.mean(ours - theirs):+.2f} dB beside CDF 9/7")
    if "--write" in sys.argv:
        store({"photo2": [bank.lowpass, bank.highpass, bank.dual_lowpass, bank.dual_highpass]})


if __name__ == "__main__":
    main()
