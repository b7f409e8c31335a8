"""What a task's process starts with. Nothing here may import JAX before its settings are made."""

import importlib
import multiprocessing.connection
import os
import traceback


def work(kind: str, name: str, device: str, lock: str, pipe: multiprocessing.connection.Connection):
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the tasks share the card
    os.environ["JAX_PLATFORMS"] = "cpu" if device == "cpu" else "cuda,cpu"
    try:
        from experiments.on_gpu.bench import Bench

        task = getattr(importlib.import_module(f"experiments.on_gpu.{kind}"), name)
        task(Bench(device, lock, pipe.send))
    except Exception:
        pipe.send(("failure", f"{kind}, {name}:\n{traceback.format_exc()}"))
