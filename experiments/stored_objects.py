"""One of each thing that a user may have pickled, saved with PyTorch, or exported.

`python stored_objects.py FOLDER` stores them with whichever jmsf it imports, so it uses only public
names. `check` compares what is stored there with what today's package makes.
"""

import dataclasses
import functools
import importlib
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jmsf
from jmsf import analysis, design
from jmsf.design import losses

P = np.array([5.0, 2])
X = np.cos(np.arange(256.0) ** 2).reshape(16, 16)


def raised(function: Callable[[], Any]) -> Exception:
    try:
        function()
    except (ValueError, TypeError) as error:
        return error
    raise AssertionError("It did not fail.")


def front(name: str) -> Any:
    return importlib.import_module(f"jmsf.{name}")


def exported(P: jax.Array, bank: Any) -> tuple[Any, ...]:
    return jmsf.factorize(P, jmsf.Doubling(), throw=False), jmsf.wavedec(X[0] * P[0], bank, level=1)


MAKERS: dict[str, Callable[[], Any]] = {
    "solution": lambda: (jmsf.factorize(P), jmsf.Status.STALLED, jmsf.circle_zeros([2, 1])),
    "solvers": lambda: (jmsf.Auto(), jmsf.Bauer(9), jmsf.Doubling(), jmsf.Schur(), jmsf.Wilson()),
    "structured": lambda: jmsf.Structured([(np.pi, 2)]),
    "failure": lambda: raised(lambda: jmsf.factorize([1, 0.6])),
    "refusal": lambda: raised(lambda: jax.jit(jmsf.circle_zeros)(P)),
    "spectrum": lambda: jmsf.factorize_spectrum(np.full(8, 4.0)),
    "bank": lambda: jmsf.bank("ghm"),
    "coefficients": lambda: jmsf.wavedec2(X, "sa4", level=1),
    "list": lambda: front("numpy").wavedec2(X, "sa4", level=1),
    "stationary": lambda: jmsf.swt(X[0], "db2", 1),
    "packets": lambda: jmsf.packets(X[0], "db2", 1),
    "packed": lambda: jmsf.coeffs_to_array(jmsf.wavedec2(X, "sa4", level=1)),
    "summary": lambda: (analysis.summarize("ghm"), analysis.symmetry("ghm")),
    "response": lambda: (analysis.frequency_response("ghm", 0.5), analysis.time_frequency("ghm")),
    "functions of time": lambda: analysis.function_values("ghm", 2),
    "errors": lambda: design.filter_errors(P, 2 * P),
    "postfactor": lambda: design.Postfactor(1.0, reflect=True),
    "lattice": lambda: design.Lattice("sa4"),
    "lifting": lambda: design.Lifting("haar"),
    "loss": lambda: losses.symmetry() + 2 * losses.distance("sa4"),
    "numpy loss": lambda: 2 * front("numpy.design.losses").gmp(),
    "function": lambda: functools.partial(jmsf.wavedec, bank="sa4"),
    "found": lambda: design.PostfactorDesign(*[P] * 5),
}
WITH_TORCH: dict[str, Callable[[], Any]] = {
    "lattice": lambda: front("torch.design").Lattice("sa4"),
    "lifting": lambda: front("torch.design").Lifting("haar"),
    "postfactor": lambda: front("torch.design").Postfactor(1.0, reflect=True),
    "loss": lambda: 2 * front("torch.design.losses").gmp(),
    "coefficients": lambda: front("torch").wavedec2(X, "sa4", level=1),
}


def those_that_store(makers: dict[str, Callable[[], Any]]) -> dict[str, Any]:
    """An early release lacks some of them, or cannot pickle them."""
    found = {}
    for name, make in makers.items():
        try:
            pickle.dumps(thing := make())
        except (AttributeError, ImportError, TypeError, pickle.PicklingError):
            continue
        found[name] = thing
    return found


def store(folder: Path) -> None:
    (folder / "objects.pickle").write_bytes(pickle.dumps(those_that_store(MAKERS)))
    if modules := those_that_store(WITH_TORCH):
        importlib.import_module("torch").save(modules, folder / "modules.pt")
    if "list" in those_that_store({"list": MAKERS["list"]}):  # from then on, types serialize
        program = jax.export.export(jax.jit(exported), platforms=["cpu"])(P, jmsf.bank("sa4"))
        (folder / "export.bin").write_bytes(program.serialize())


def assert_same(stored: Any, fresh: Any) -> None:
    if isinstance(fresh, Exception):
        assert isinstance(stored, Exception) and str(stored)
    elif type(fresh) is tuple:
        for pair in zip(stored, fresh, strict=True):
            assert_same(*pair)
    elif isinstance(fresh, dict):  # which may have gained entries
        assert stored["approximation_order"] == fresh["approximation_order"]
    elif callable(fresh):
        is_bank = type(fresh).__name__ in ("Lattice", "Lifting")
        arguments = [] if is_bank else [jmsf.bank("sa4").lowpass]
        assert_same(stored(*arguments), fresh(*arguments))
    elif hasattr(fresh, "origin") and len(fresh.origin.axes) == 2:
        np.testing.assert_allclose(jmsf.waverec2(stored, "sa4"), X, atol=1e-12)
    else:
        assert isinstance(fresh, type(stored))
        if getattr(stored, "worst_error", 0) is None:  # which an older program does not compute
            fresh = dataclasses.replace(fresh, worst_error=None)
        for old, new in zip(jax.tree.leaves(stored), jax.tree.leaves(fresh), strict=True):
            if hasattr(new, "dtype") or isinstance(new, float):
                np.testing.assert_allclose(old, new, atol=1e-6)
            else:
                assert old == new


def check(folder: Path) -> None:
    for name, stored in pickle.loads((folder / "objects.pickle").read_bytes()).items():
        assert_same(stored, MAKERS[name]())
    if (path := folder / "export.bin").exists():
        program, given = jax.export.deserialize(bytearray(path.read_bytes())), (P, jmsf.bank("sa4"))
        assert_same(program.call(*given), exported(*given))


def check_with_torch(folder: Path) -> None:
    import torch

    with torch.no_grad():
        for name, stored in torch.load(folder / "modules.pt", weights_only=False).items():
            assert_same(stored, WITH_TORCH[name]())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # or an export holds local paths
    store(Path(sys.argv[1]))
