"""The PSNR at equal entropy, with one boundary for all, on images that no bank was trained on."""

import numpy as np

import jmsf.numpy as jmsf
from experiments import train_photo2
from experiments.benchmarks import harness
from experiments.images import grey

STANDARD = "camera", "astronaut", "ascent", "aero"
OTHERS = "brick", "immunohistochemistry", "moon", "grass", "hubble_deep_field", "retina"
MODES = "periodization", "nonexpansive"


def mean_psnr(bank: jmsf.FilterBank, names: tuple[str, ...], mode: str = MODES[0]) -> float:
    return np.mean([jmsf.analysis.rate_distortion(grey(name), bank, mode=mode) for name in names])


def scaled_nine_seven(low: float, high: float) -> jmsf.FilterBank:
    bank = jmsf.bank("bior4.4")
    filters = low * bank.lowpass, high * bank.highpass
    return jmsf.FilterBank(*filters, bank.dual_lowpass / low, bank.dual_highpass / high)


def best_scaling() -> tuple[float, float]:
    """Found on the very images on which it is measured, which is in its favour."""
    grid = [(low, high) for low in (1.04, 1.06, 1.08, 1.1) for high in (0.96, 1, 1.04)]
    return max(grid, key=lambda gains: mean_psnr(scaled_nine_seven(*gains), STANDARD))


def multiplications(bank: jmsf.FilterBank) -> float:
    """For each sample, in one level's analysis by plain convolution."""
    return np.count_nonzero(abs(bank.analysis) > 1e-14) / (2 * bank.r)


def kept_largest(bank: str, share: float = 0.05) -> float:
    """The PSNR when only this share of the coefficients is kept."""
    found = []
    for image in map(grey, STANDARD):
        coeffs = jmsf.wavedec2(image, bank, MODES[0], level=4)
        packed, places = jmsf.coeffs_to_array(coeffs)
        packed[abs(packed) < np.quantile(abs(packed), 1 - share)] = 0
        kept = jmsf.array_to_coeffs(packed, places, "wavedec2")
        found.append(jmsf.psnr(image, jmsf.waverec2(kept, bank, MODES[0])))
    return np.mean(found)


def main() -> None:
    harness.announce("Compression")
    gains = best_scaling()
    # With four taps to a step, lifting gives the 9/7 about the 40 samples that photo2 spans.
    scalar = jmsf.design.Lifting("bior4.4", steps=4, taps=4, symmetric=True, balanced=True)
    banks = {name: jmsf.bank(name) for name in ("ghm", "smooth4", "smooth8", "sa4")}
    banks |= {"CDF 9/7": jmsf.bank("bior4.4"), f"9/7 scaled by {gains}": scaled_nine_seven(*gains)}
    banks |= {
        "9/7, lifted and trained": train_photo2.trained(scalar),
        "photo2": jmsf.bank("photo2"),
    }

    def row(name: str, bank: jmsf.FilterBank) -> list[object]:
        modes = MODES[:1] if name in ("ghm", "smooth4", "smooth8") else MODES
        figures = [
            f"{mean_psnr(bank, names, mode):.2f}" if mode in modes else ""
            for names in (STANDARD, OTHERS)
            for mode in MODES
        ]
        return [name, *figures, f"{multiplications(bank):g}"]

    harness.print_table(
        "bank | four images, periodization | nonexpansive | six others, periodization | "
        "nonexpansive | multiplications",
        (row(*entry) for entry in banks.items()),
    )
    harness.print_table(
        "bank | dB with 5% of the coefficients",
        [[name, f"{kept_largest(name):.2f}"] for name in ("sa4", "smooth4", "smooth6", "smooth8")],
    )


if __name__ == "__main__":
    main()
