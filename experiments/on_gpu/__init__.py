"""What a task's process starts with. Nothing here may import JAX before its settings are made."""

import multiprocessing.connection
import os
import pkgutil
import traceback


def work(task: str, done: int, device: str, lock: str, pipe: multiprocessing.connection.Connection):
    """`task` is "module:function". Earlier processes have made its first `done` checks."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the tasks share the card
    os.environ["JAX_PLATFORMS"] = "cpu" if device == "cpu" else "cuda,cpu"
    try:
        from experiments.on_gpu.bench import Bench

        pkgutil.resolve_name(task)(Bench(device, lock, pipe.send, done))
    except Exception:
        pipe.send(("failure", f"{task}:\n{traceback.format_exc()}"))
