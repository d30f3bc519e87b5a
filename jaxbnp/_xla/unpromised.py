"""Every name that JAX does not promise to keep, but for the class of its tracers.

One that only gains speed is optional: without it, the call is slower and still works.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cache
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    Literal,
    Primitive,
    get_opaque_trace_state,
    jaxpr_as_fun,
)
from jax.interpreters import ad, batching, mlir

_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}


def at_once() -> AbstractContextManager[Any]:
    """Leave the caller's trace. The public way also runs a kernel's constant parts one by one."""
    return getattr(jax.core, "eval_context", jax.ensure_compile_time_eval)()


def current_settings() -> dict[str, Any]:
    """The value in this thread of each option that has a context manager, such as `enable_x64`."""
    return {name: x.value for name, x in vars(jax).items() if isinstance(x, type(jax.enable_x64))}


def gathered_from_hosts(value: int) -> np.ndarray:
    """Every host's value, once all have given theirs."""
    if jax.process_count() == 1:
        return np.array([value])
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(np.int32(value))


def as_a_small_call(output: Array) -> Array:
    """Ask a CPU to compile the jitted call that gave this output as one function."""
    try:
        from jax.experimental.xla_metadata import set_xla_metadata
    except ImportError:
        return output
    return set_xla_metadata(output, xla_cpu_small_call="true", inlineable="false")


def _if_known(options: dict[str, Any]) -> dict[str, Any]:
    try:
        jax.jit(abs, compiler_options=options).lower(0).compile()
    except (RuntimeError, TypeError, ValueError):
        return {}
    return options


@cache
def quick_to_compile() -> dict[str, Any]:
    """The options for XLA's older CPU code generator, if it has one.

    Its scatters are slow, so it suits small arrays only.
    """
    return _if_known(_OLDER_EMITTERS)


@cache
def wide_vectors() -> dict[str, Any]:
    """The options for long loops on a CPU that has AVX-512, of which XLA else uses half."""
    return _if_known({"xla_cpu_prefer_vector_width": 512})


@cache
def unshared_loops() -> dict[str, Any]:
    """The options for a program of which each core runs a copy."""
    return _if_known({"xla_disable_hlo_passes": "cpu-parallel-task-assigner"})


@cache
def repeatable_sums() -> dict[str, Any]:
    """The options without which the rounding of a long sum depends on the number of cores."""
    return _if_known({"xla_cpu_experimental_ynn_fusion_type": ""})


def is_outermost() -> bool:
    """Whether no transformation is tracing. Only then may a `jit` have compiler options."""
    here = get_opaque_trace_state()
    with at_once():
        return here == get_opaque_trace_state()


def passing_through(
    name: str,
    check: Callable[..., None],
    transpose: Callable[..., Any] = lambda cotangent, **_: cotangent,
) -> Callable[..., Any]:
    """An operation that returns its input, but calls `check` if it is really to be run.

    `check` gets the number of devices that the program is lowered for, and the keywords of the
    call. `transpose` gets a cotangent that is not known to be zero, and the same keywords.
    """

    def run(value: Any, **named: Any) -> Any:
        check(1, **named)
        return value

    def lower(context: Any, value: Any, **named: Any) -> list[Any]:
        check(getattr(context.module_context.axis_context, "num_devices", 1), **named)
        return [value]

    def backward(cotangent: Any, _: Any, **named: Any) -> list[Any]:
        return [None if isinstance(cotangent, ad.Zero) else transpose(cotangent, **named)]

    primitive = Primitive(name)
    primitive.def_impl(run)
    primitive.def_abstract_eval(lambda value, **_: value)
    mlir.register_lowering(primitive, lower)
    ad.deflinear2(primitive, backward)
    batching.defvectorized(primitive)
    return primitive.bind


def _lower_whole(context: Any, value: Any) -> Any:
    devices = getattr(context.module_context.axis_context, "num_devices", 1)
    everywhere = jax.NamedSharding(jax.sharding.AbstractMesh((devices,), ("all",)), jax.P())
    constrained = mlir.lower_fun(lambda x: jax.lax.with_sharding_constraint(x, everywhere), False)
    return constrained(context, value) if devices > 1 else [value]


_whole = Primitive("whole_on_each_device")
_whole.def_impl(lambda value: value)
_whole.def_abstract_eval(lambda value: value)
mlir.register_lowering(_whole, _lower_whole)


def whole_on_each_device(x: Array) -> Array:
    """Keep XLA from splitting x. A caller's `out_shardings` shows in no trace, only in lowering."""
    return _whole.bind(x)


def with_rules(
    name: str, tangent: Callable[..., Array], batched: Callable[..., tuple[Array, int]]
) -> Callable[..., Array]:
    """An operation that returns its first input, with a derivative in the others alone.

    `tangent` gets the value, those inputs, and their tangents, of which a zero is None but never
    all. `batched` gets every input and its axis under `vmap`. Both get the keywords of the call.
    """

    def forward(primals: Sequence[Any], tangents: Sequence[Any], **named: Any) -> tuple[Array, Any]:
        value = primitive.bind(*primals, **named)
        moving = [None if isinstance(x, ad.Zero) else x for x in tangents[1:]]
        if all(x is None for x in moving):
            return value, ad.Zero(jax.typeof(value).to_tangent_aval())
        return value, tangent(value, list(primals[1:]), moving, **named)

    primitive = Primitive(name)
    primitive.def_impl(lambda value, *_, **__: value)
    primitive.def_abstract_eval(lambda value, *_, **__: value)
    mlir.register_lowering(primitive, lambda context, value, *_, **__: [value])
    ad.primitive_jvps[primitive] = forward
    batching.primitive_batchers[primitive] = batched
    return primitive.bind


def elementwise(
    name: str, plain: Callable[[Array], Array], on_cpu: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    """An operation with no derivative. Its code is chosen last, and so sees any axes of `vmap`."""
    primitive = Primitive(name)
    primitive.def_impl(plain)
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, mlir.lower_fun(plain, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), "cpu")
    batching.defvectorized(primitive)
    return primitive.bind


def _run(*inputs: Any, jaxpr: Any, rule: Any = None) -> list[Any]:
    return jaxpr_as_fun(jaxpr)(*inputs)


def _of_some(inputs: Any, is_chosen: list[bool], jaxpr: Any) -> Callable[..., list[Any]]:
    """A function of the chosen inputs, with the others held."""

    def function(*chosen: Any) -> list[Any]:
        rest, pairs = iter(chosen), zip(inputs, is_chosen, strict=True)
        return _run(*(next(rest) if is_new else x for x, is_new in pairs), jaxpr=jaxpr)

    return function


def _run_with_tangents(inputs: Any, tangents: Any, *, jaxpr: Any, rule: Any) -> tuple[Any, Any]:
    """A result that cannot move must keep a zero that says so, or its gradient would be refused."""
    is_moving, is_still = [not isinstance(x, ad.Zero) for x in tangents], []

    def function(*moving: Any) -> list[Any]:
        found = _of_some(inputs, is_moving, jaxpr)(*moving)
        for x in found:
            has_zero = isinstance(getattr(x, "tangent", None), ad.Zero)
            is_still.append(has_zero or not isinstance(x, type(moving[0])))
        return found

    at, along = (list(compress(x, is_moving)) for x in (inputs, tangents))
    values, dots = jax.jvp(function, at, along)
    pairs = zip(is_still, dots, strict=True)
    return values, [ad.Zero(jax.typeof(dot)) if still else dot for still, dot in pairs]


def _run_by_rule(inputs: Any, axes: Any, *, jaxpr: Any, rule: Any) -> tuple[Any, list[int]]:
    mapped = [jnp.moveaxis(x, i, 0) for x, i in zip(inputs, axes, strict=True) if i is not None]
    found = rule(_of_some(inputs, [i is not None for i in axes], jaxpr), *mapped)
    return found, [0] * len(found)


_call = Primitive("with_vmap_rule")
_call.multiple_results = True
_call.def_impl(_run)
_call.def_abstract_eval(lambda *_, jaxpr, rule: jaxpr.out_avals)
mlir.register_lowering(_call, mlir.lower_fun(_run))
ad.primitive_jvps[_call] = _run_with_tangents
batching.primitive_batchers[_call] = _run_by_rule


def with_vmap_rule(work: Callable[[], Any], rule: Callable[..., Any]) -> Any:
    """`work()`. Under `vmap`, `rule(function, *arrays)` must map a function over their first axes.

    `jax.custom_batching` has no reverse derivative, and cannot map what a function closes over.
    """
    traced, shapes = jax.make_jaxpr(work, return_shape=True)()

    def of_constants(*constants: Any) -> list[Any]:
        return _run(jaxpr=ClosedJaxpr(traced.jaxpr, constants))

    if traced.effects:
        found = _run(jaxpr=traced)
    else:
        opened = jax.make_jaxpr(of_constants)(*traced.consts)
        found = _call.bind(*traced.consts, jaxpr=opened, rule=rule)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def parts_of_a_trace(part: Any) -> Iterator[Any]:
    """The names, settings and constants in a jaxpr, in order, with its variables numbered."""
    if isinstance(part, Jaxpr | ClosedJaxpr):
        yield from _operations(part)
        yield from getattr(part, "consts", ())
    elif isinstance(part, tuple | list):
        for entry in part:
            yield from parts_of_a_trace(entry)
        yield ";"
    else:
        yield part


def _operations(trace: Any) -> Iterator[Any]:
    numbers: dict[Any, int] = {}

    def named(variables: Any) -> Iterator[Any]:
        for x in variables:
            is_literal = isinstance(x, Literal)
            yield np.asarray(x.val) if is_literal else numbers.setdefault(x, len(numbers))

    jaxpr = getattr(trace, "jaxpr", trace)
    yield from named([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield from parts_of_a_trace([equation.primitive.name, *equation.params.values()])
        yield from named([*equation.invars, *equation.outvars])
    yield from named(jaxpr.outvars)


def largest_array_bytes(function: Callable[[Any], Any], argument: Any) -> int:
    """Of all that the call computes, whether or not XLA would store it."""

    def sizes(part: Any) -> Iterator[int]:
        if isinstance(part, Jaxpr | ClosedJaxpr):
            for step in part.eqns:
                made: Any = (x.aval for x in step.outvars if hasattr(x.aval, "dtype"))
                yield from (x.size * x.dtype.itemsize for x in made)
                yield from sizes(list(step.params.values()))
        elif isinstance(part, tuple | list):
            for entry in part:
                yield from sizes(entry)

    return max(sizes(jax.make_jaxpr(function)(argument)), default=0)


def is_reached(function: Callable[[Any], Any], argument: Any) -> Any:
    """For each leaf of the result, whether it may be computed from the argument."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
    reached = set(map(id, closed.jaxpr.invars))
    for step in closed.jaxpr.eqns:
        if not reached.isdisjoint(map(id, step.invars)):
            reached.update(map(id, step.outvars))
    flags = [id(x) in reached for x in closed.jaxpr.outvars]
    return jax.tree.unflatten(jax.tree.structure(shapes), flags)


def integer_arrays(function: Callable[[], Any], sizes: set[int]) -> list[Array]:
    """Those of these sizes that a call reads or computes, outside its loops and jitted calls."""

    def call() -> None:
        function()

    closed = jax.make_jaxpr(call)()
    every = (*closed.jaxpr.constvars, *(x for step in closed.jaxpr.eqns for x in step.outvars))
    read = {id(x) for step in closed.jaxpr.eqns for x in step.invars}
    avals: list[Any] = [(x, x.aval) for x in every if id(x) in read]
    kept = [x for x, own in avals if jnp.issubdtype(own.dtype, jnp.integer) and own.size in sizes]
    info = closed.jaxpr.debug_info.with_unknown_names()
    return jaxpr_as_fun(
        ClosedJaxpr(closed.jaxpr.replace(outvars=kept, debug_info=info), closed.consts)
    )()
