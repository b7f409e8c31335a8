"""`jmsf.torch` beside ptwt: forward and backward through `wavedec2`, and the bridge's own cost."""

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

SHAPE = 32, 16, 128, 128
LEVEL = 2


def there_and_back(transform: Callable[[Any], Any], x: torch.Tensor) -> None:
    bands = jax.tree.leaves(transform(x))
    torch.autograd.backward(bands, [band.detach() for band in bands])
    x.grad = None


def compare(name: str, mode: str, trained: bool) -> list[float]:
    """ptwt takes db4 in place of SA4, which is the same arithmetic. It has no periodization."""
    torch.set_num_threads(len(os.sched_getaffinity(0)))
    x, scalar = torch.randn(SHAPE, requires_grad=True), "db4" if name == "sa4" else name
    ours = jmsf.torch.Lattice(name) if trained else lambda: name
    taps = [torch.tensor(taps) for taps in pywt.Wavelet(scalar).filter_bank]
    theirs = ProductFilter(*taps) if trained else scalar
    runs = [
        functools.partial(there_and_back, transform, x)
        for transform in (
            lambda x: jmsf.torch.wavedec2(x, ours(), mode, LEVEL),
            lambda x: ptwt.wavedec2(x, theirs, mode=mode.replace("ization", "ic"), level=LEVEL),
        )
    ]
    first_call, _ = [harness.timed(run)[0] for run in runs]
    times = harness.race(*runs, budget=6)
    return [*(1e3 * seconds for seconds in times), times[1] / times[0], first_call - times[0]]


def bridge() -> list[list[object]]:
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
    harness.announce(f"PyTorch {torch.__version__}, float32, {SHAPE}, {LEVEL} levels")
    run = harness.in_fresh_process
    cases = [
        ("haar", "zero", False),
        ("db4", "reflect", False),
        ("sa4", "periodization", False),
        ("db2", "zero", True),
        ("sa4", "periodization", True),
    ]
    harness.print_table(
        "bank | mode | trained | cores | jmsf, ms | ptwt, ms | ratio | compiling, s",
        (
            [*case[:2], "yes" if case[2] else "no", cores, *run(compare, *case, cores=cores)]
            for case in cases
            for cores in (1, 2)
        ),
    )
    harness.print_table("call | ms", run(bridge, cores=1))


if __name__ == "__main__":
    main()
