"""Argument checks. Concrete values raise here; traced ones become NaN in the kernels."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxbnp._support.precision import USE_64_BITS, only_rounds, require_undamaged
from jaxbnp._support.shapes import broadcasts_to

Shape = tuple[int, ...]
ShapeLike = int | Sequence[int]


class Domain(NamedTuple):
    """A set of allowed values. `contains` serves NumPy and JAX arrays alike."""

    description: str
    contains: Callable[[Any], Any]
    sharp_edges: tuple[float, ...] = ()
    """Values at which the result jumps to a limit, so that nothing else may round to them."""

    def check(self, name: str, value: Any) -> None:
        if not is_traced(value):
            require(self.contains(np.asarray(value)), name, value, self.description)

    def or_nan(self, value: Array) -> Array:
        return nan_unless(self.contains(value), value)


POSITIVE = Domain("positive and finite", lambda x: (x > 0) & (x < np.inf), (0,))
NON_NEGATIVE = Domain("at least 0", lambda x: x >= 0, (0, np.inf))
FINITE = Domain("finite", lambda x: abs(x) < np.inf)
NUMBER = Domain("a number", lambda x: x == x)
PROBABILITY = Domain("in [0, 1]", lambda x: (x >= 0) & (x <= 1))
QUANTILE_LEVEL = PROBABILITY._replace(sharp_edges=(0, 1))
OPEN_UNIT = Domain("in (0, 1)", lambda x: (x > 0) & (x < 1), (0,))
DISCOUNT = Domain("in [0, 1)", lambda x: (x >= 0) & (x < 1))
COUNT = Domain("whole and at least 0", lambda x: (x >= 0) & (x < np.inf) & (x == x.round()))


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_committed(value: Any) -> bool:
    """Whether the caller chose this array's devices, so that results belong there too."""
    return isinstance(value, Array) and not is_traced(value) and value.committed


def is_masked(value: Any) -> bool:
    """NumPy's own test takes pandas's nullable arrays for its masked ones."""
    return isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)


def is_missing(cell: Any) -> bool:
    try:
        return cell is None or bool(cell != cell)
    except TypeError:  # It is pandas's NA.
        return True
    except ValueError:  # It is an array.
        return False


def nan_unless(valid: Array, value: Array) -> Array:
    """Multiply rather than select, so that the gradient is NaN too, not zero."""
    return value * jnp.where(valid, 1.0, jnp.nan).astype(value.dtype)


def require(valid: Any, name: str, value: Any, domain: str) -> None:
    """Raise a ValueError that names the first entry of `value` where `valid` is false."""
    valid = np.asarray(valid)
    if valid.all():
        return
    index = np.unravel_index(np.argmin(valid), valid.shape)
    entry = f"{name}[{', '.join(map(str, index))}]" if index else name
    found = np.broadcast_to(value, valid.shape)[index]
    raise ValueError(f"{entry} must be {domain}, got {found!s}")


def _is_float(dtype: Any) -> bool:
    """Quick for NumPy's own types."""
    return getattr(dtype, "kind", "") == "f" or jnp.issubdtype(dtype, jnp.floating)


def as_real(name: str, value: Any, booleans: bool = False) -> Any:
    """Return a Python number or an array, leaving concrete values concrete."""
    if type(value) in (int, float):
        return float(value)
    if type(value) is np.ndarray and value.dtype.kind in "iuf":
        return value
    if is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them, or leave them out")
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    kinds = (jnp.integer, *[jnp.bool_] * booleans)
    if not (_is_float(array.dtype) or any(jnp.issubdtype(array.dtype, kind) for kind in kinds)):
        raise TypeError(f"{name} must be a real number or an array of them, got {value!r:.200}")
    return array


def as_device_array(name: str, value: Any) -> Array:
    """`jnp.asarray`, but it refuses to wrap or merge entries."""
    real = as_real(name, value, booleans=True)
    require_undamaged(name, real)
    return jnp.asarray(real)


def _checked_cast(name: str, given: Any, dtype: np.dtype, domain: Domain) -> np.ndarray:
    with np.errstate(over="ignore"):
        cast = np.asarray(given, dtype)
    try:
        require(domain.contains(cast), name, cast, domain.description)
    except ValueError as error:
        if not np.all(domain.contains(np.asarray(given))):
            raise
        raise ValueError(f"{error} once rounded to {cast.dtype}; {USE_64_BITS}") from None
    _check_edges(name, given, cast, domain)
    return cast


def _check_edges(name: str, given: Any, cast: np.ndarray, domain: Domain) -> None:
    if not (cast.size and domain.sharp_edges):
        return
    # Edges bound the domain, so the extremes show quickly that no entry is near one.
    least, greatest = cast.min(), cast.max()
    tiny = np.finfo(cast.dtype).tiny
    for edge in domain.sharp_edges:
        if least > edge + tiny or greatest < edge - tiny:
            continue
        seen = np.where(abs(cast) < tiny, 0, cast)  # As XLA reads a subnormal number.
        kept = (seen != edge) | (np.asarray(given) == edge)
        remedy = f" (or {USE_64_BITS})" if cast.dtype.itemsize < 8 else ""
        require(kept, name, given, f"further from {edge} than {cast.dtype} can resolve{remedy}")


def float_dtype(*values: Any) -> np.dtype:
    """The widest float dtype that the caller chose, at least float32; else JAX's default."""
    chosen = [
        value.dtype
        for value in values
        if hasattr(value, "dtype")
        and _is_float(value.dtype)
        and not getattr(value, "weak_type", False)
    ]
    narrow = chosen and all(dtype.itemsize <= 4 for dtype in chosen)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float32 if narrow else np.float64))


def _where_it_was(given: Any, cast: np.ndarray) -> Any:
    """A device's array stays on its devices, and any other on the host."""
    if isinstance(given, Array) and given.dtype == cast.dtype and not given.weak_type:
        return given
    if not is_committed(given):
        return cast
    with jax.ensure_compile_time_eval():
        return jax.device_put(cast, given.sharding)


def checked_floats(dtype: DTypeLike | None = None, /, **arguments: tuple[Any, Domain]) -> list[Any]:
    """Cast `name=(value, domain)` pairs to one float dtype, and check them as cast."""
    if dtype is not None and not _is_float(dtype):
        raise TypeError(f"dtype must be float32 or float64, got {dtype!r}")
    given = [value for value, _ in arguments.values()]
    dtype = float_dtype(*given) if dtype is None else float_dtype(np.zeros((), dtype))
    arrays = {}
    for name, (value, domain) in arguments.items():
        real = as_real(name, value)
        if is_traced(real):
            arrays[name] = real.astype(dtype)
        else:
            arrays[name] = _where_it_was(value, _checked_cast(name, real, dtype, domain))
    if len(arrays) > 1:
        common_shape(**{name: array.shape for name, array in arrays.items()})
    return list(arrays.values())


def checked_float(dtype: DTypeLike, name: str, value: Any, domain: Domain) -> Array:
    """The same for one argument."""
    return checked_floats(dtype, **{name: (value, domain)})[0]


def broadcast_given(name: str, value: Any, shape: Shape, dtype: DTypeLike, xp: Any) -> Any:
    """A real argument at this shape, in NumPy or JAX."""
    real = as_real(name, value, booleans=True)
    if not broadcasts_to(np.shape(real), shape):
        raise ValueError(f"{name} must broadcast to shape {shape}, got {np.shape(real)}")
    return xp.broadcast_to(xp.asarray(real, dtype), shape)


def checked_points(dtype: DTypeLike, x: Any) -> Array:
    """Points at which to read a cdf, where distinct ones must not collapse."""
    real = as_real("x", x)
    if isinstance(real, Array):  # Only a traced one stays so.
        return real.astype(dtype)
    if only_rounds(np.asarray(real), np.dtype(dtype)):
        return _where_it_was(x, np.asarray(real, dtype))
    require_undamaged("x", real, dtype, may_overflow=True)
    return _where_it_was(x, _checked_cast("x", real, np.dtype(dtype), NUMBER))


def checked_tails(p: Any, upper: Any, **parameters: tuple[Any, Domain]) -> list[Any]:
    """p, the parameters and `upper`. A p that would round to 1 is passed as its complement."""
    dtype = float_dtype(p, *(value for value, _ in parameters.values()))
    if not is_traced(p, upper):
        wide = np.asarray(as_real("p", p))
        if wide.dtype.itemsize > dtype.itemsize:
            flipped = (wide > 0.5) & (wide <= 1)
            p, upper = np.where(flipped, 1 - wide, wide), np.asarray(upper, bool) ^ flipped
    return [
        *checked_floats(dtype, p=(p, QUANTILE_LEVEL), **parameters),
        (jnp if is_traced(upper) else np).asarray(upper, bool),
    ]


def common_shape(**shapes: Shape) -> Shape:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"these shapes must broadcast together: {listed}") from None


def as_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return a static integer, such as a number of atoms."""
    if isinstance(value, bool) or is_traced(value) or not hasattr(value, "__index__"):
        hint = f"; write {int(value):_}" if isinstance(value, float) and value.is_integer() else ""
        raise TypeError(f"{name} must be a static integer, at least {minimum}, got {value!r}{hint}")
    count = operator.index(value)
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {count}")
    return count


def as_shape(shape: ShapeLike) -> Shape:
    sizes: Any = shape if isinstance(shape, Sequence) or getattr(shape, "ndim", 0) == 1 else [shape]
    return tuple(as_count("each entry of shape", size, minimum=0) for size in sizes)


def require_instance(name: str, value: Any, *kinds: type, hint: str = "") -> None:
    if not isinstance(value, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise TypeError(f"{name} must be a {wanted}, got a {type(value).__name__}{hint}")


def require_function(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {value!r:.60}")


def check_key(key: Any) -> None:
    is_array = isinstance(key, Array | np.ndarray)
    is_legacy = is_array and isinstance(key.dtype, np.dtype)
    if not is_array or (is_legacy and (key.dtype != np.uint32 or key.ndim == 0)):
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), got {key!r}")
    if key.ndim != is_legacy:
        raise ValueError(f"key must be one key, got shape {key.shape}; use jax.vmap for several")
