"""What can be told of any TFP distribution, whatever its family."""

from typing import Any

import jax

from jaxbnp._support.checks import Shape
from jaxbnp.base.adapter import lineage

_WITH_ATOMS = {
    "BaseDeterministic",
    "DiscreteDistributionMixin",
    "PoissonLogNormalQuadratureCompound",
    "QuantizedDistribution",
}


def kinds_of(distribution: Any) -> list[str]:
    return lineage(distribution, "tensorflow_probability")


def distributions_in(tree: Any) -> list[Any]:
    return jax.tree.leaves(tree, is_leaf=lambda node: "Distribution" in kinds_of(node))


def as_tuple(shape: Any) -> Shape:
    return tuple(map(int, shape))


def is_discrete(distribution: Any) -> bool:
    kinds = kinds_of(distribution)
    if _WITH_ATOMS.intersection(kinds):
        return True
    if "Mixture" in kinds:
        return any(map(is_discrete, distribution.components))
    if "BatchConcat" in kinds:
        return any(map(is_discrete, distribution.distributions))
    if "Blockwise" in kinds:
        return all(map(is_discrete, distributions_in(distribution.distributions)))
    for name in ("components_distribution", "observation_distribution", "distribution"):
        if kinds_of(inner := getattr(distribution, name, None)):
            return is_discrete(inner)
    return False


def onto_support(distribution: Any) -> Any:
    """A bijector from free coordinates. TFP's own for InverseGaussian takes float32 alone."""
    from jaxbnp._support.tfp import tfb

    inner = distribution
    while kinds_of(inner)[0] in ("BatchBroadcast", "Independent", "Sample"):
        inner = inner.distribution
    if "InverseGaussian" in kinds_of(inner):
        return tfb.Exp()
    return distribution.experimental_default_event_space_bijector()
