"""Programs and pickles name classes by the modules that defined them in a release."""

import importlib

import pytest

RELEASED = {
    "base": "Uniform Base",
    "bijectors": "GammaQuantile InverseGaussianQuantile",
    "distributions.inverse_gaussian": "InverseGaussian",
    "distributions.normalized_inverse_gaussian": "NormalizedInverseGaussian",
    "distributions.pitman_yor_weights": "PitmanYorWeights",
    "distributions.simplex": "SimplexDistribution",
    "inference.coordinates": "Coordinates",
    "inference.fitting": "NewSpecies Fit",
    "measure": "Weights RandomMeasure",
    "methods": "Method FergusonKlass OrderedQuantiles StableSeries RankedProduct StickBreaking",
    "partitions.generalized_gamma": "Latent",
    "processes.dirichlet": "DirichletProcess",
    "processes.generalized_gamma": "GeneralizedGammaFamily NormalizedGeneralizedGammaProcess",
    "processes.inverse_gaussian": "NormalizedInverseGaussianProcess",
    "processes.pitman_yor": "PitmanYorFamily PitmanYorProcess",
    "processes.posterior": "Posterior",
    "processes.process": "Process",
    "processes.stable": "StableProcess",
    "simulate.moments": "Summary Moments Block",
    "simulate.storage": "SavedRun",
    "special.inversion": "Tail Family",
    "variates.rejection": "Proposal",
    "variates.stream": "Stream",
    "weights.noise": "Noise KeyNoise NormalNoise CountingNoise",
    "weights.stick_breaking": "Sticks",
}


@pytest.mark.parametrize("module", RELEASED)
def test_every_class_of_the_second_release_is_where_it_was(module):
    found = importlib.import_module(f"jaxbnp.{module}")
    assert all(isinstance(getattr(found, name), type) for name in RELEASED[module].split())
