"""`jmsf check`."""

import importlib.metadata
import platform
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import typer

import jmsf
from jmsf.cli import flags, report
from jmsf.core.jax_details import HAS_KERNEL_MARKS
from jmsf.core.progress import reporting

_PACKAGES = "jax", "jaxlib", "numpy", "scipy", "equinox", "PyWavelets", "torch"
_LAST_PLACES = 100  # these problems lose about ten, and a GPU's TF32 would lose thousands
_MARKS = (
    "marks are off in this JAX, so compiling takes longer and long loops are slower",
    "marks are on",
)
_ROOT = 3**0.5
_H = np.array([[[2, 0], [1, 3]], [[1, -1], [0, 1]]])


def _with_zeros_on_the_circle(put: Callable[[Any], Any]) -> tuple[Any, Any]:
    db2 = np.array([1 + _ROOT, 3 + _ROOT, 3 - _ROOT, 1 - _ROOT]) / 32**0.5
    return jmsf.factorize(put([1, 9 / 16, 0, -1 / 16])).factor, db2


def _by_bauer(put: Callable[[Any], Any]) -> tuple[Any, Any]:
    P = [_H[0] @ _H[0].T + _H[1] @ _H[1].T, _H[0] @ _H[1].T]
    return jmsf.factorize(put(P), jmsf.Bauer(200)).factor, _H


def _gradient(put: Callable[[Any], Any]) -> tuple[Any, Any]:
    return jax.grad(lambda P: jmsf.factorize(P).factor[0])(put([5, 2])), [1 / 3, -1 / 3]


def _transform(put: Callable[[Any], Any]) -> tuple[Any, Any]:
    image = np.sin(np.arange(256)).reshape(16, 16)
    return jmsf.idwt2(jmsf.dwt2(put(image), "sa4"), "sa4"), image


# Each gives its result and the true one.
_PROBLEMS = {
    "Bauer's method": _by_bauer,
    "zeros on the circle": _with_zeros_on_the_circle,
    "a gradient": _gradient,
    "a transform and its inverse": _transform,
}


def check(asked: flags.Check) -> None:
    devices = jax.local_devices()
    devices += [] if devices[0].platform == "cpu" else _cpus()
    runners = [("numpy", devices[-1]), *(("xla", device) for device in devices)]
    results = [
        _tried(name, executor, device, dtype)
        for executor, device in runners
        for dtype in ("float32", "float64")
        for name in _PROBLEMS
    ]
    failures = sum(not result["ok"] for result in results)
    summary = {
        "ok": not failures,
        "versions": {"jmsf": jmsf.__version__, "python": platform.python_version(), **_versions()},
        "system": platform.platform(),
        "devices": [f"{device} ({device.device_kind})" for device in devices],
        "precision": "float64 in the command and jmsf.numpy; in jmsf only with JAX's x64 mode",
        "kernels": _MARKS[HAS_KERNEL_MARKS],
        "checks": results,
    }
    if asked.as_json:
        report.print_json(summary)
    else:
        typer.echo(_described(summary))
    if failures:
        raise ValueError(f"{failures} of {len(results)} checks failed.")


def _cpus() -> list[Any]:
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:  # JAX_PLATFORMS may leave them out
        return []


def _versions() -> dict[str, str]:
    installed = {own.name.lower(): own.version for own in importlib.metadata.distributions()}
    return {name: installed[name.lower()] for name in _PACKAGES if name.lower() in installed}


def _tried(name: str, executor: Any, device: Any, dtype: str) -> dict[str, Any]:
    result = {"problem": name, "executor": executor, "device": str(device), "dtype": dtype}
    try:
        with jmsf.executor(executor), reporting(lambda activity: None):
            found, true = _PROBLEMS[name](lambda x: jax.device_put(np.array(x, dtype), device))
            error = float(abs(np.asarray(found) - true).max() / np.abs(true).max())
    except Exception as failure:  # whatever a broken installation raises is the finding
        cause = f"{type(failure).__name__}: {failure}"
        return result | {"ok": False, "error": None, "cause": cause}
    is_right = found.dtype == dtype and error <= _LAST_PLACES * np.finfo(dtype).eps
    return result | {"ok": bool(is_right), "error": error if np.isfinite(error) else None}


def _described(summary: dict[str, Any]) -> str:
    versions = ", ".join(map(" ".join, summary["versions"].items()))
    facts = summary | {"versions": versions, "devices": ", ".join(summary["devices"])}
    keys = "versions", "system", "devices", "precision", "kernels"
    lines = [*(f"{key:11}{facts[key]}" for key in keys), ""]
    for own in summary["checks"]:
        finding = own.get("cause", "NaN") if own["error"] is None else f"error {own['error']:.0e}"
        place = f"{own['executor']} on {own['device']}, {own['dtype']}"
        lines.append(f"{'ok' if own['ok'] else 'FAILED':8}{place:28}{own['problem']:29}{finding}")
    return "\n".join(lines)
