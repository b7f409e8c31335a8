"""Every part of JAX that we use and that is not in its stable interface.

A new release of JAX should need changes here alone. `make test-newest` tries the latest. A name
that JAX has dropped raises only where it is used, so whatever does not need it still works.
"""

import contextlib
import functools
import itertools
import pkgutil
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import jax
import numpy as np
from jax.sharding import PartitionSpec

_TRIED = "jax>=0.10,<0.13"
_BODIES = "jaxpr", "body_jaxpr", "call_jaxpr", "branches"  # among the settings of an operation


class _Missing(type):
    """Stands for a name that JAX lacks. Nothing is an instance of it, and any other use raises."""

    def __call__(cls, *_: Any, **__: Any) -> NoReturn:
        raise ImportError(
            f"This needs {cls.__name__}, which JAX {jax.__version__} does not have. Install "
            f"'{_TRIED}', or a later jmsf."
        )

    def __getattr__(cls, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return cls()


def _find(path: str) -> Any:
    try:
        return pkgutil.resolve_name(f"jax.{path}")
    except (ImportError, AttributeError):
        return _Missing(f"jax.{path}", (), {})


def _first_missing(*names: Any) -> Any:
    return next((name for name in names if isinstance(name, _Missing)), None)


if TYPE_CHECKING:
    from jax.core import Tracer
else:
    Tracer = _find("core.Tracer")
    Tracer = _find("_src.core.Tracer") if _first_missing(Tracer) else Tracer  # every call asks this
ShapedArray, eval_jaxpr = _find("core.ShapedArray"), _find("core.eval_jaxpr")
eval_context = _find("core.eval_context")
custom_vmap = _find("custom_batching.custom_vmap")
SymbolicZero = _find("custom_derivatives.SymbolicZero")
buffer_callback = _find("experimental.buffer_callback.buffer_callback")
Zero, instantiate_zeros = _find("interpreters.ad.Zero"), _find("interpreters.ad.instantiate_zeros")
is_undefined_primal = _find("interpreters.ad.is_undefined_primal")

_Literal, _Var = _find("extend.core.Literal"), _find("extend.core.Var")
_Primitive, _trace_state = (
    _find("extend.core.Primitive"),
    _find("extend.core.get_opaque_trace_state"),
)
_without_dead_code = _find("interpreters.partial_eval.dce_jaxpr")
_register_lowering = _find("interpreters.mlir.register_lowering")
_lower_fun = _find("interpreters.mlir.lower_fun")
_batchers = _find("interpreters.batching.fancy_primitive_batchers")
_jvps = _find("interpreters.ad.primitive_jvps")
_transposes = _find("interpreters.ad.primitive_transposes")
_set_metadata = _find("experimental.xla_metadata.set_xla_metadata")
_backends_are_initialized = _find("_src.xla_bridge.backends_are_initialized")
_no_tracing, _no_execution = _find("no_tracing"), _find("no_execution")
_make_context = _find("make_user_context")

# XLA does not document the marks of `as_one_kernel`, so they are set only where they were tried.
_IS_COMPLETE = not _first_missing(_set_metadata, _without_dead_code, _Literal, eval_jaxpr)
HAS_KERNEL_MARKS = jax.__version_info__ < (0, 13) and _IS_COMPLETE


class _Unchanging(contextlib.nullcontext):
    def __init__(self, value: Any):
        super().__init__()
        self.value = value

    def __call__(self, _: Any) -> "_Unchanging":
        return self


def user_context(default: Any, is_needed: bool = True) -> Any:
    """A setting that JAX's caches heed: `with setting(value):`, and `setting.value`."""
    if missing := _first_missing(_make_context):
        return missing if is_needed else _Unchanging(default)
    return _make_context(default)


# The one platform that the code now being traced is for, if that is known.
target_platform = user_context(None, is_needed=False)


def as_one_kernel(results: Any) -> Any:
    """Give the jitted call that made these the marks that XLA gives its own tiny loops."""
    return _set_metadata(results, xla_cpu_small_call="true", inlineable="false")


def opened(traced: Any) -> tuple[Any, list[Any]]:
    """The program that a trace has recorded, and the values of its constants."""
    is_wrapped = type(traced).__name__ == "ClosedJaxpr"  # before JAX 0.12 made the two one class
    return traced.jaxpr if is_wrapped else traced, list(getattr(traced, "consts", ()))


def pruned_trace(function: Callable[..., Any], *arrays: Any) -> tuple[Any, list[Any]]:
    """The program and constants of a new trace, without the operations that no result needs."""
    program, constants = opened(jax.make_jaxpr(function)(*arrays))
    whole = program.replace(constvars=[], invars=[*program.constvars, *program.invars])
    return _without_dead_code(whole, True, instantiate=True)[0], constants


def operations(equations: Sequence[Any]) -> list[tuple[str, list[Any]]]:
    """Each operation's name, and the types of its operands and results. Loops are entered."""
    found = []
    for equation in equations:
        found.append(
            (equation.primitive.name, [x.aval for x in equation.invars + equation.outvars])
        )
        for body in filter(_is_program, jax.tree.leaves(equation.params)):
            found += operations(body.eqns)
    return found


def with_bodies(program: Any, operands: Sequence[Any], run: Callable[..., Any]) -> Any:
    """The program, with `run(body, constants, *operands)` as each body of a loop or a call.

    A concrete operand that a body only reads comes to `run` as it is, and not as a tracer.
    """
    given = zip(program.invars, operands, strict=True)
    known = {variable: x for variable, x in given if not isinstance(x, Tracer)}

    def with_own(equation: Any) -> Any:
        fixed = [None if isinstance(x, _Literal) else known.get(x) for x in _only_read(equation)]

        def changed(body: Any) -> Any:
            def call(*traced: Any) -> Any:
                pairs = itertools.zip_longest(fixed, traced)
                return run(*opened(body), *(x if value is None else value for value, x in pairs))

            return jax.make_jaxpr(call)(*body.in_avals)

        bodies = {k: v for k, v in equation.params.items() if k in _BODIES and _is_closed(v)}
        return equation.replace(params=equation.params | jax.tree.map(changed, bodies))

    return program.replace(eqns=[*map(with_own, program.eqns)])


def _only_read(equation: Any) -> Sequence[Any]:
    """The operands that are the first arguments of its body, and are the same at each trip."""
    operands, settings = equation.invars, equation.params
    match equation.primitive.name:
        case "scan" if "num_consts" in settings:  # before JAX 0.12
            return operands[: settings["num_consts"]]
        case "scan":
            return operands[: len(settings["ft_in"].unpack()[0])]
        case "while":
            return operands[settings["cond_nconsts"] :][: settings["body_nconsts"]]
        case "cond":
            return operands[1:]
        case "jit" | "closed_call":
            return operands
    return []


def evaluated_in_parts(
    program: Any, values: Sequence[Any], kind_of: Callable[[Any], Any], run: Callable[..., Any]
) -> list[Any]:
    """Evaluate a program by `run(kind, part, operands)` on each run of operations of one kind."""
    known = dict(zip([*program.constvars, *program.invars], values, strict=True))
    runs = [(kind, list(part)) for kind, part in itertools.groupby(program.eqns, kind_of)]
    reads = [_variables(x for each in part for x in each.invars) for _, part in runs]
    for index, (kind, equations) in enumerate(runs):
        needed = set(_variables(program.outvars)).union(*reads[index + 1 :])
        inputs = [x for x in reads[index] if x in known]
        outputs = [x for equation in equations for x in equation.outvars if x in needed]
        part = program.replace(constvars=[], invars=inputs, outvars=outputs, eqns=equations)
        known.update(zip(outputs, run(kind, part, [known[x] for x in inputs]), strict=True))
    return [x.val if isinstance(x, _Literal) else known[x] for x in program.outvars]


def _variables(operands: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(x for x in operands if not isinstance(x, _Literal)))


def _is_program(value: Any) -> bool:
    return hasattr(value, "eqns")


def _is_closed(bodies: Any) -> bool:
    return all(hasattr(body, "consts") for body in jax.tree.leaves(bodies))


def without_literals(program: Any) -> tuple[Any, list[Any]]:
    """The program with its real numbers made into further constants, and their values."""
    variables, values = [], []

    def freed(operand: Any) -> Any:
        if not isinstance(operand, _Literal) or operand.aval.dtype.kind != "f":
            return operand
        variables.append(_Var(operand.aval))
        values.append(np.asarray(operand.val, operand.aval.dtype))
        return variables[-1]

    equations = [each.replace(invars=[*map(freed, each.invars)]) for each in program.eqns]
    return program.replace(eqns=equations, constvars=[*program.constvars, *variables]), values


def signature(program: Any, owner: Hashable, value_of: Callable[[Any], Hashable]) -> Hashable:
    """Equal for programs that perform the same operations. `owner` stands for their callbacks."""
    numbers: dict[Any, int] = {}

    def variable(v: Any) -> Hashable:
        is_literal = isinstance(v, _Literal)
        return v.aval, value_of(v.val) if is_literal else numbers.setdefault(v, len(numbers))

    def setting(value: Any) -> Hashable:
        if _is_program(value):
            inner, constants = opened(value)
            return signature(inner, owner, value_of), *map(value_of, constants)
        if isinstance(value, tuple | list):
            return tuple(map(setting, value))
        return owner if callable(value) or hasattr(value, "call_wrapped") else value

    def operation(equation: Any) -> Hashable:
        settings = tuple(equation.params.values())
        # JAX traces a jitted function once, so its identity will do.
        known = settings if equation.primitive.name == "jit" else setting(settings)
        return equation.primitive, known, *map(variable, equation.invars + equation.outvars)

    inputs = tuple(map(variable, [*program.constvars, *program.invars]))
    return inputs, *map(operation, program.eqns), *map(variable, program.outvars)


def is_outermost() -> bool:
    """Whether an operation on concrete arrays would run now, and not be recorded for later."""
    return (state := _state_without_a_trace()) is not None and _trace_state() == state


@functools.cache
def _state_without_a_trace() -> Any:
    if _first_missing(_trace_state, eval_context):
        return None  # then nothing counts as outermost, and only some shortcuts are lost
    with eval_context():
        return _trace_state()


def has_started() -> bool:
    """Whether JAX has started its backends, and with them its threads."""
    return bool(_first_missing(_backends_are_initialized)) or _backends_are_initialized()


@contextlib.contextmanager
def refusing_to_run(message: str) -> Iterator[None]:
    """Inside, whatever would trace or run a program raises this message."""
    try:
        with _no_tracing(True), _no_execution(True):
            yield
    except RuntimeError as error:
        if "no_tracing" not in str(error) and "no_execution" not in str(error):
            raise
        raise RuntimeError(message) from None


def varying_axes(value: Any) -> frozenset:
    """The axes of an enclosing `shard_map` along which a value differs between the devices."""
    return jax.typeof(value).manual_axis_type.varying


def as_varying(value: Any, axes: tuple[Hashable, ...]) -> Any:
    return jax.lax.pcast(value, axes, to="varying")


def batch_types(arrays: Sequence[Any], axes: int, members: Sequence[Any]) -> list[Any]:
    """The types of results that have the batch `axes` of these arrays, and their sharding."""
    specs, first = (array.sharding.spec[:axes] for array in arrays), arrays[0]
    spec = PartitionSpec(*(next(filter(None, names), None) for names in zip(*specs, strict=True)))
    sharding = first.sharding.update(spec=spec)
    return [
        first.update(
            shape=first.shape[:axes] + x.shape, dtype=x.dtype, weak_type=False, sharding=sharding
        )
        for x in members
    ]


def type_of_unknown(primal: Any) -> Any:
    """The type of an argument that a transposition is to solve for."""
    return primal.aval


def primitive(
    name: str,
    types: Callable[..., Any],
    run: Callable[..., Any],
    lower: Callable[..., Any],
) -> Any:
    """A new operation of JAX, which returns a list of arrays."""
    if missing := _first_missing(_Primitive, _register_lowering, _batchers, _jvps, _transposes):
        return missing
    operation = _Primitive(name)
    operation.multiple_results = True
    operation.def_abstract_eval(types)
    operation.def_impl(run)
    _register_lowering(operation, lower)
    return operation


def give_rules(
    operation: Any,
    vmap: Callable[..., Any],
    jvp: Callable[..., Any],
    transpose: Callable[..., Any] | None = None,
) -> None:
    def batched(_: Any, arrays: Sequence[Any], axes: Sequence[Any], **settings: Any) -> Any:
        if any(axis is not None for axis in axes):
            return vmap(arrays, axes, **settings)
        results = operation.bind(*arrays, **settings)
        return results, [None] * len(results)

    if not _first_missing(operation):
        _batchers[operation], _jvps[operation] = batched, jvp
        if transpose:
            _transposes[operation] = transpose


def lowered(function: Callable[..., Any], context: Any, operands: Sequence[Any]) -> Any:
    """Lower `function` in place of an operation. Shardings are settled, so it sees one device."""
    inputs, outputs = (
        [ShapedArray(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
        for types in (context.avals_in, context.avals_out)
    )
    double = any(x.dtype in ("float64", "complex128") for x in inputs)
    first, *others = context.platforms or context.module_context.platforms
    with jax.enable_x64(double or jax.enable_x64.value), target_platform(None if others else first):
        plain = context.replace(avals_in=inputs, avals_out=outputs)
        return _lower_fun(function)(plain, *operands)


def device_count(context: Any) -> int:
    """How many devices the program being lowered has. Inside a `shard_map` that is one."""
    return getattr(context.module_context.axis_context, "num_devices", 1)


def can_mark_kernels(context: Any) -> bool:
    """Not in an export, which a later XLA may compile, nor where XLA spreads code over devices."""
    module = context.module_context
    if hasattr(devices := module.axis_context, "manual_axes"):  # inside a `shard_map`
        is_spread = bool(set(devices.mesh.axis_names) - set(devices.manual_axes))
    else:
        is_spread = device_count(context) > 1
    is_for_cpu = tuple(context.platforms or module.platforms) == ("cpu",)
    return (
        HAS_KERNEL_MARKS and is_for_cpu and not (is_spread or module.lowering_parameters.for_export)
    )
