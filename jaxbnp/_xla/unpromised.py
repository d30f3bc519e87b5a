"""Every name that JAX does not promise to keep, but for the class of its tracers.

One that only gains speed is optional: without it, the call is slower and still works.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive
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


@cache
def quick_to_compile() -> dict[str, bool]:
    """The options for XLA's older CPU code generator, if it has one. It gains 2 on compiling.

    Its scatters are slow, so it suits small arrays only.
    """
    try:
        jax.jit(abs, compiler_options=_OLDER_EMITTERS).lower(0).compile()
    except (RuntimeError, TypeError, ValueError):
        return {}
    return _OLDER_EMITTERS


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
