"""Each workload's value and gradient in each precision. CI runs those that are not marked slow."""

import pytest

from tests.gpu.workloads import WORKLOADS
from tests.pages import capabilities

CAPABILITIES = capabilities()

# One of each family. A gradient's program holds the value's too.
IN_CI = {
    ("factorize", "gradient", "complex128"),
    ("factorize (Bauer, r = 4, n = 8)", "gradient", "float64"),
    ("factorize (Structured)", "value", "float64"),
    ("factorize (r = 1, n = 100)", "gradient", "float32"),
    ("factorization.banded_cholesky", "gradient", "complex128"),
    ("factorization.banded_solve", "value", "float32"),
    ("factorization.banded_inverse", "gradient", "float64"),
    ("statespace.riccati", "gradient", "float32"),
    ("cross_spectrum", "gradient", "float32"),
    ("waverec2", "gradient", "float32"),
    ("threshold", "gradient", "float64"),
    ("complete (r = 3)", "gradient", "float64"),
    ("complete (the pipeline, by Bauer and closed form)", "gradient", "float64"),
}
# A GPU scatters complex128 in a loop over the places, so whatever gathers is tried with it too.
ALSO_COMPLEX = {
    "factorize",
    "factorize (r = 4, n = 8)",
    "factorize (Bauer)",
    "factorization.bauer_rows",
    "factorization.banded_toeplitz",
    "factorization.dense_toeplitz",
    "factorization.banded_cholesky",
    "factorization.banded_solve",
    "factorization.banded_inverse",
    "factorization.to_lapack",
    "factorization.from_lapack",
    "statespace.riccati",
    "statespace.factorize",
    "cross_spectrum",
    "waverec",
    "waverec2",
    "iswt",
    "from_packets",
    "threshold",
}


def cases():
    for name in WORKLOADS:
        differentiated = CAPABILITIES[name.split(" (")[0]][1] == "yes"
        for kind in ["value"] + ["gradient"] * differentiated:
            also = ["complex128"] * (name in ALSO_COMPLEX and kind == "gradient")
            # Single precision cannot place SA4's six zeros on the circle.
            for dtype in (*["float32"] * ("pipeline" not in name), "float64", *also):
                slow = () if (name, kind, dtype) in IN_CI else pytest.mark.slow
                yield pytest.param(name, kind, dtype, marks=slow)
