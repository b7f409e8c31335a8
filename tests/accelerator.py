"""Run the branch of a program that an accelerator would take, on any device, and count its steps.

It interprets the traced program, one operation at a time, so its own speed means nothing.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jmsf.execution.chunks import Platform, chunk_size

LIBRARY = {"cholesky", "eig", "eigh", "fft", "lu", "qr", "svd", "triangular_solve"}
BODIES = "jaxpr", "call_jaxpr", "call"  # the parameters in which a wrapper keeps its function


@dataclasses.dataclass
class Tally:
    steps: int = 0  # of loops, and of the one over the batch with which a GPU forms Q
    calls: int = 0  # of LAPACK's or an FFT's counterpart
    derivative_chunk: int = 0  # how many problems a derivative may take at once


def on_accelerator(function, *arrays):
    """The function's result, and the `Tally`."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
    tally = Tally()
    results = _run(program, list(arrays), tally)
    return jax.tree.unflatten(jax.tree.structure(shapes), results), tally


def _run(program, arguments, tally):
    body = getattr(program, "jaxpr", program)
    values = dict(zip(body.constvars, getattr(program, "consts", ()), strict=True))
    values |= zip(body.invars, arguments, strict=True)

    def read(variables):
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    last_use = {v: e for e in body.eqns for v in e.invars if not isinstance(v, Literal)}
    kept = {v for v in body.outvars if not isinstance(v, Literal)}
    for equation in body.eqns:
        inputs = read(equation.invars)
        values |= zip(equation.outvars, _apply(equation, inputs, tally), strict=True)
        if equation.primitive.name == "qr" and equation.outvars[0] in kept | set(last_use):
            tally.steps += math.prod(inputs[0].shape[:-2])
        for v in equation.invars:
            if not isinstance(v, Literal) and last_use[v] is equation and v not in kept:
                values.pop(v, None)
    return read(body.outvars)


def _apply(equation, inputs, tally):
    name, options = equation.primitive.name, equation.params
    if name == "platform_index":
        return [np.int32(options["platforms"].index(None))]
    if name == "cond":
        return _run(options["branches"][int(inputs[0])], inputs[1:], tally)
    if name == "while":
        return _while(options, inputs, tally)
    if name == "scan":
        return _scan(options, inputs, tally)
    if name == "jmsf_map":
        spread = options["mapping"].spread
        if hasattr(spread, "masked") and (not spread.masked or inputs[0].any()):
            tally.derivative_chunk = chunk_size(Platform.ACCELERATOR, 0, spread.work_entries)
        return _run(jax.make_jaxpr(options["mapping"].written_out)(*inputs), inputs, tally)
    if name == "custom_linear_solve":
        skipped, count = sum(options["const_lengths"][:2]), options["const_lengths"]
        own = inputs[skipped : skipped + count[2]] + inputs[sum(count) :]
        return _run(options["jaxprs"].solve, own, tally)
    if wrapped := next((options[key] for key in BODIES if key in options), None):
        return _run(wrapped, inputs, tally)
    tally.calls += name in LIBRARY
    results = equation.primitive.bind(*inputs, **options)
    return results if equation.primitive.multiple_results else [results]


def _while(options, inputs, tally):
    first, second = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]
    state = inputs[second:]
    while np.any(running := _run(options["cond_jaxpr"], inputs[:first] + state, tally)[0]):
        new = _run(options["body_jaxpr"], inputs[first:second] + state, tally)
        # Under vmap each member stops when it is done.
        masks = (running.reshape(running.shape + (1,) * (np.ndim(x) - running.ndim)) for x in new)
        state = list(map(jnp.where, masks, new, state)) if np.ndim(running) else new
        tally.steps += 1
    return state


def _scan(options, inputs, tally):
    program, length = options["jaxpr"], options["length"]
    fixed = sum(np.ndim(x) == kind.ndim for x, kind in zip(inputs, program.in_avals, strict=True))
    carried = options["num_carry"] if "num_carry" in options else len(options["ft_in"][1])
    constants, state, outputs = inputs[: fixed - carried], inputs[fixed - carried : fixed], {}
    for index in range(length)[:: -1 if options["reverse"] else 1]:
        results = _run(program, constants + state + [x[index] for x in inputs[fixed:]], tally)
        state, outputs[index] = results[:carried], results[carried:]
    tally.steps += length
    return state + [jnp.stack(x) for x in zip(*map(outputs.get, range(length)), strict=True)]
