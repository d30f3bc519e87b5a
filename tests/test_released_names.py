"""A program may use any name that the manual shows, so none of these may go."""

from operator import attrgetter

import pytest

import jaxbnp as bnp

SHOWN = {
    "": "DirichletProcess FergusonKlass FiniteProcess Fit Method NormalizedGeneralizedGammaProcess "
    "NormalizedInverseGaussianProcess OrderedQuantiles PitmanYorProcess Posterior Process "
    "RandomMeasure RankedProduct StableProcess StableSeries StickBreaking TruncationWarning "
    "Weights calibrate counts_from_frequencies fit",
    "DirichletProcess": "discount stick_order_probability",
    "FiniteProcess": "discount num_components_pmf",
    "Fit": "p_value new_probability new_species total_species",
    "Method": "size",
    "NormalizedInverseGaussianProcess": "discount mass xi",
    "PitmanYorProcess": "stick_order_probability",
    "Posterior": "cdf_mean cdf_variance sample_diversity "
    "sample_masses predictive new_clusters_pmf batch_shape dtype sample "
    "sample_weights sample_cdf sample_observations base",
    "Process": "sample_masses posterior condition cdf_mean cdf_variance deviation_bound "
    "variance_ratio num_atoms log_eppf num_clusters_pmf expected_num_clusters sample_partition "
    "latent_size weights_from_normal parameters batch_shape dtype sample sample_weights sample_cdf "
    "sample_diversity sample_observations base",
    "RandomMeasure": "from_weights base map cdf quantile expect distance sample",
    "StableProcess": "concentration stick_order_probability",
    "Weights": "weights residual count shape mixture_log_prob",
    "bootstrap": "apply mean minimize quantile survival",
    "simulate": "SavedRun Summary load summarize values",
    "simulate.SavedRun": "complete summary values",
    "mixture": "Categorical Censored Custom Gibbs Given GroupedState Info LinearRegression "
    "MixingWarning Normal Poisson Product Result State fit load",
    "mixture.Gibbs": "init step",
    "mixture.Given": "mean quantile cdf density probabilities sample",
    "mixture.GroupedState": "posterior",
    "mixture.Result": "columns num_clusters diagnostics labels certainty group_weights "
    "co_clustering log_density density predict_proba predict sample given extend save summary "
    "to_arviz",
    "mixture.State": "posterior",
    "numpyro": "ClusterGibbs clustered joint measure weights log_likelihood transitions",
    "numpyro.ClusterGibbs": "sample_field default_fields init sample postprocess_fn "
    "get_diagnostics_str",
    "sklearn": "Mixture",
    "sklearn.Mixture": "fit labels_ fit_predict predict predict_proba score_samples score",
    "plot": "cdf_band cluster_count clusters co_clustering conditional density discovery_curve "
    "group_densities num_clusters paths traces",
    "distributions": "InverseGaussian NormalizedInverseGaussian PitmanYorWeights",
    "distributions.InverseGaussian": "copy",
    "distributions.NormalizedInverseGaussian": "concentration copy",
    "distributions.PitmanYorWeights": "discount concentration n copy",
    "bijectors": "GammaQuantile InverseGaussianQuantile",
    "bijectors.GammaQuantile": "copy",
    "bijectors.InverseGaussianQuantile": "copy",
    "variates": "beta inverse_gaussian log_gamma log_stable log_tilted_stable logit_beta",
    "special": "gamma_log_quantile inverse_gaussian_log_quantile levy_log_inverse levy_tail",
}


@pytest.mark.parametrize("owner", SHOWN)
def test_the_names_are_those_that_the_manual_has_shown(owner):
    found, names = attrgetter(owner)(bnp) if owner else bnp, SHOWN[owner].split()
    assert [name for name in names if not hasattr(found, name)] == []
    exports = (name for name in getattr(found, "__all__", ()) if callable(getattr(found, name)))
    assert [name for name in exports if name not in names] == [], "add the new exports here"
