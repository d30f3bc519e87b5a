"""In float32, every sampler and its gradient lower for CUDA and TPU. Nothing runs on either."""

import re

import jax
import numpy as np
import pytest
from jax import export

import jaxbnp as bnp

pytestmark = pytest.mark.usefixtures("as_on_a_device")

PROCESSES = [
    bnp.DirichletProcess(np.float32(1)),
    bnp.StableProcess(np.float32(0.5)),
    bnp.PitmanYorProcess(np.float32(0.5), 1),
    bnp.NormalizedInverseGaussianProcess(np.float32(1)),
    bnp.NormalizedGeneralizedGammaProcess(np.float32(0.3), 1),
    bnp.FiniteProcess(np.float32(5), 1),
]


@pytest.mark.slow
@pytest.mark.parametrize("process", PROCESSES, ids=lambda process: type(process).__name__)
def test_no_host_callback(key, process):
    methods = [
        kind(10, 10) if kind is bnp.RankedProduct else kind(100) for kind in process.constructions
    ]
    leaves, structure = jax.tree.flatten(process)

    def everything(leaves, key):
        process = jax.tree.unflatten(structure, leaves)

        def loss(process):
            return sum(process.sample(key, 1500, method=m).cdf(0.5).var() for m in methods)

        has_gradient = not isinstance(process, bnp.FiniteProcess)
        posterior = process.posterior([0.5], [2])
        return (
            jax.tree.leaves((jax.value_and_grad(loss) if has_gradient else loss)(process)),
            process.sample_cdf(key, 0.5, 5000),
            process.sample_partition(key, 5),
            posterior.sample_weights(key).weights,
        )

    with jax.enable_x64(False):
        text = export.export(jax.jit(everything), platforms=["cuda", "tpu"])(
            leaves, key
        ).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"bitcast_convert.*[fi]64", text)  # Which a TPU lacks.
    assert not [name for name in re.findall(r"custom_call @(\w+)", text) if "callback" in name]
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)\b", text)
