import jax

from jaxbnp.partitions.finite import FinitePartitions
from jaxbnp.partitions.pitman_yor import PitmanYorPartitions


def test_classes_with_as_many_fields_are_not_taken_for_each_other():
    laws = FinitePartitions(0.5, 1.0), PitmanYorPartitions(0.5, 1.0)
    assert jax.tree.structure(laws[0]) != jax.tree.structure(laws[1])
    assert jax.tree.map(lambda x: x, laws) == laws
