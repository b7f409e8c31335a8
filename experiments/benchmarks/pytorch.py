"""`jmsf.torch` beside ptwt: forward and backward through `wavedec2`, and the cost of a call."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import ptwt
import pywt
import torch
from ptwt.wavelets_learnable import ProductFilter

import jmsf
import jmsf.torch
from experiments.benchmarks import harness

LARGE, SMALL, PHOTO = (32, 16, 128, 128), (8, 32, 32, 32), (1, 3, 1024, 1024)
LEVEL = 2


def there_and_back(transform: Callable[[Any], Any], x: torch.Tensor) -> None:
    bands = jax.tree.leaves(transform(x))
    torch.autograd.backward(bands, [band.detach() for band in bands])
    x.grad = None


def compare(shape: tuple[int, ...], name: str, mode: str, trained: bool) -> list[float]:
    """ptwt takes db4 in place of SA4, which is the same arithmetic. It has no periodization."""
    torch.set_num_threads(len(os.sched_getaffinity(0)))
    x, scalar = torch.randn(shape, requires_grad=True), "db4" if name == "sa4" else name
    ours = jmsf.torch.Lattice(name) if trained else lambda: name
    taps = [torch.tensor(taps) for taps in pywt.Wavelet(scalar).filter_bank]
    theirs = ProductFilter(*taps) if trained else scalar

    def own(executor: str, x: torch.Tensor) -> Any:
        with jmsf.executor(executor):
            return jmsf.torch.wavedec2(x, ours(), mode, LEVEL)

    runs = [
        functools.partial(there_and_back, transform, x)
        for transform in (
            functools.partial(own, "auto"),
            functools.partial(own, "xla"),
            lambda x: ptwt.wavedec2(x, theirs, mode=mode.replace("ization", "ic"), level=LEVEL),
        )
    ]
    first, first_bridged, _ = [harness.timed(run)[0] for run in runs]
    native, bridged, peer = harness.race(*runs, budget=4)
    in_ms = (1e3 * seconds for seconds in (native, bridged, peer))
    return [*in_ms, peer / native, peer / bridged, first - native, first_bridged - bridged]


def small_calls() -> list[list[object]]:
    """On so little data that the work itself is nothing."""
    x, lattice = torch.randn(16), jmsf.torch.Lattice("sa4")
    leaf, array = x.clone().requires_grad_(), jax.device_put(x.numpy())
    transform = functools.partial(jmsf.torch.wavedec, bank="sa4", level=1)
    runs = {
        "`jmsf.wavedec` on a JAX array": lambda: jmsf.wavedec(array, "sa4", level=1),
        "the same on a tensor": lambda: transform(x),
        "with its gradient": lambda: there_and_back(transform, leaf),
        "a `Lattice` with its gradient": lambda: lattice().lowpass.sum().backward(),
    }
    for run in runs.values():
        run()
    return [[name, 1e3 * t] for name, t in zip(runs, harness.race(*runs.values()), strict=True)]


def main() -> None:
    harness.announce(f"PyTorch {torch.__version__}, float32, {LEVEL} levels")
    run = harness.in_fresh_process
    cases = [
        (LARGE, "haar", "zero", False),
        *((shape, "db4", "reflect", False) for shape in (LARGE, SMALL, PHOTO)),
        (LARGE, "sa4", "periodization", True),
    ]
    harness.print_table(
        "shape | bank | mode | cores | jmsf, ms | under XLA, ms | ptwt, ms | ratio | XLA's ratio"
        " | the first call adds, s | under XLA, s",
        (
            [str(shape), name + ", trained" * trained, mode, cores, *found]
            for shape, name, mode, trained in cases
            for cores in (1, 2)
            for found in [run(compare, shape, name, mode, trained, cores=cores)]
        ),
    )
    harness.print_table("call | ms", run(small_calls, cores=1))


if __name__ == "__main__":
    main()
