"""Options for the compiler, and the user's own."""

import jax


def is_jit_disabled() -> bool:
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


def has_persistent_cache() -> bool:
    return bool(jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]


def has_partitionable_keys() -> bool:
    return jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]


def quick_to_compile() -> dict[str, bool]:
    """XLA's older CPU code generator, where JAX still has it. It gains 2 on compiling a chain.

    Its scatters are slow, so it suits small arrays only.
    """
    return {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


def for_a_draft() -> dict[str, bool | int]:
    """With less optimisation, in fewer modules. That gains another 1.1, and runs no slower."""
    fewer = {"xla_backend_optimization_level": 1, "xla_cpu_parallel_codegen_split_count": 8}
    return {**quick_to_compile(), **fewer}


def for_one_small_run() -> dict[str, bool | int]:
    """With no optimisation of the machine code, which gains 1.6 on compiling a quadrature."""
    return {**quick_to_compile(), "xla_backend_optimization_level": 0}
