"""Options for the compiler."""

import jax


def quick_to_compile() -> dict[str, bool]:
    """XLA's older CPU code generator, where JAX still has it. It gains 2 on compiling a chain.

    Its scatters are slow, so it suits small arrays only.
    """
    return {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
