"""Compile a function for a GPU, and read the optimized program. Nothing is run.

The target is the machine's own GPU, or else an A100, for which XLA needs only a description.
`make test-gpu` installs that compiler, and sets the environment that it needs.
"""

import collections
import dataclasses
import functools
import math
import re

import jax
from jax.experimental import topologies

_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
    "cuda_compute_capability": "{ major: 8 }",
}
_KERNELS = {"cholesky", "copy", "fft", "fusion", "sort", "triangular-solve"}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%\S+ = (?:\(.*?\)|\S+) ([a-z][\w-]*)\(")


def card():
    """The machine's first GPU, if JAX has one."""
    return next((device for device in jax.devices() if device.platform == "gpu"), None)


@functools.cache
def target():
    fields = " ".join(f"{name}: {value}" for name, value in _A100.items())
    description = f"""gpu_device_info {{ {fields} }} platform_name: "CUDA"
        runtime_version {{ major: 13 }} device_description_str: "A100" """
    options = {"platform": "cuda", "target_config": description, "topology": "1x1x1"}
    return card() or topologies.get_topology_desc(**options).devices[0]


@dataclasses.dataclass
class Block:
    """Code that runs in sequence. A launch starts a kernel or calls a library."""

    launches: int = 0
    libraries: collections.Counter = dataclasses.field(default_factory=collections.Counter)
    # Each with its number of trips. If that is None, each trip waits for the host.
    loops: list[tuple[int | None, "Block"]] = dataclasses.field(default_factory=list)

    def total(self):
        """The launches in sequence, if each loop that waits for the host makes one trip."""
        return self.launches + sum((trips or 1) * body.total() for trips, body in self.loops)

    def all_loops(self):
        for trips, body in self.loops:
            yield trips, body
            yield from body.all_loops()

    def all_libraries(self):
        return sum((body.libraries for _, body in self.all_loops()), self.libraries)

    def include(self, other):
        self.launches += other.launches
        self.libraries += other.libraries
        self.loops += other.loops


@dataclasses.dataclass
class Program:
    code: Block  # in which a choice counts as its longest branch
    work_bytes: int  # beyond the arguments and the results
    kernels: int  # the different ones in all its branches, each of which is compiled on its own
    one_by_one: list[str]  # the calls of a library that loops over their batch


def compile_for_gpu(function, *arrays):
    """Only the shapes and dtypes of the `arrays` are used."""
    place = jax.sharding.make_single_device_sharding(target())
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place) for x in arrays]
    compiled = jax.jit(function).lower(*shapes).compile()
    computations, entry = _computations(compiled.as_text())
    work = compiled.memory_analysis().temp_size_in_bytes
    looping = [line for lines in computations.values() for _, line in lines if _loops(line)]
    kernels = len(set(_kernel_names(computations)))
    return Program(_block(entry, computations), work, kernels, looping)


def _loops(line):
    """By jaxlib's conditions for taking a batched routine, from the first result's shape."""
    if not (
        call := re.search(r'= \(?\w+\[([\d,]+)\].*custom_call_target="cusolver_(\w+)_ffi"', line)
    ):
        return False
    *batch, rows, columns = 1, *map(int, call[1].split(","))
    count = math.prod(batch)
    return count > 1 and {
        "orgqr": True,
        "gesvd": True,
        "gesvdj": max(rows, columns) > 32,
        "geqrf": rows // count > 128,
        "getrf": rows != columns or rows // count > 128,
    }.get(call[2], False)


def _kernel_names(computations):
    for lines in computations.values():
        for line in (line for operation, line in lines if operation == "fusion"):
            yield (re.search(r'deduplicated_name="(.+?)"', line) or re.search(r"%(\S+)", line))[1]


def _computations(text):
    """The operations and lines of each computation, and the name of the one that runs first."""
    computations = {}
    for header, body in re.findall(r"^((?:ENTRY )?%\S+) \(.*\{\n((?:  .*\n)+)\}", text, re.M):
        lines = (line for line in body.splitlines() if " = " in line)
        name = header.split("%")[1]
        computations[name] = [(_INSTRUCTION.match(line)[1], line) for line in lines]
    return computations, re.search(r"^ENTRY %(\S+)", text, re.M)[1]


def _block(name, computations):
    def called(line, keys):
        lists = re.findall(rf"\b(?:{keys})=(\{{[^}}]*\}}|\S+)", line)
        return [_block(name, computations) for name in re.findall(r"%([\w.-]+)", "".join(lists))]

    block = Block()
    for operation, line in computations[name]:
        if operation == "while":
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            (body,) = called(line, "body")
            if not trips:
                body.include(*called(line, "condition"))
            block.loops.append((trips and int(trips[1]), body))
        elif operation == "conditional":
            branches = called(line, "branch_computations|true_computation|false_computation")
            block.include(max(branches, key=Block.total))
        elif operation in ("call", "async-start", "fusion-start"):
            block.include(*called(line, "to_apply|calls"))
        elif operation == "custom-call":
            if (library := re.search(r'custom_call_target="([^"]+)"', line)[1]) != "AllocateBuffer":
                block.include(Block(1, collections.Counter([library])))
        else:
            block.launches += operation in _KERNELS
    return block
