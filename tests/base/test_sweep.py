"""Every scalar base against its own draws."""

import re

import catalogue
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from checks import SIGMAS, distance_bound

import jaxbnp as bnp
from jaxbnp._support.tfp import tfd

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("quick_compilation", "library_broadcasting"),
]

DRAWS = 20_000
# Those whose library has no cdf, and maps that fold the line. All others must answer.
MAY_REFUSE = re.compile(
    r"BetaBinomial|BetaNegative|Folded|Hurdle|dist.Kumaraswamy|Censored|PolyaGamma|dist.VonMises"
    r"|BetaQuotient|Maxwell|GammaGamma|Horseshoe|NormalInverseGaussian|Skellam"
    r"|BatchReshape\(tfd.Poisson|tfd.Masked|Normal\(\), t.(Power|Abs)"
    r"|f\(1\)\), tfb.(Square|Recip|Abs)"
)


def own_draws(base, key):
    if isinstance(base, dist.Distribution):
        return jax.jit(lambda key: base.sample(key, (DRAWS,)))(key)
    return jax.jit(lambda key: base.sample(DRAWS, seed=key))(key)


# Each takes seconds to compile, so two thirds are run in float32 and the rest in float64.
@pytest.mark.parametrize(
    ("text", "dtype"),
    [(text, np.float32 if i % 3 else np.float64) for i, text in enumerate(catalogue.BASES)],
    indirect=["dtype"],
)
def test_the_cdf_and_quantile_agree_with_the_draws_or_are_refused(key, dtype, text):
    base = catalogue.build(text)
    if re.match(r"tfd.(Bates|PoissonLogNormal)", text):
        with pytest.raises(TypeError, match=r"must be able to draw inside jax\.jit"):
            bnp.DirichletProcess(1, base)
        return
    own, process = own_draws(base, key), bnp.DirichletProcess(1, base)
    draws = np.sort(np.asarray(own, float))
    _, repeats = np.unique(draws, return_counts=True)
    assert process.base_measure.has_atoms == (repeats.max() > DRAWS / 100)
    inside = draws[np.linspace(0, DRAWS - 1, 41).astype(int)]
    outside = [draws[0] - 3, draws[-1] + 3, -1e6, 1e6, -1e30, 1e30, -np.inf, np.inf]
    x = np.sort(np.concatenate([inside, inside - 0.04, inside + 0.04, outside]).astype(dtype))
    try:
        cdf = np.asarray(process.cdf_mean(x))
    except ValueError as error:
        assert MAY_REFUSE.search(text)
        assert re.search(r"has none \(.+\)", str(error))  # noqa: PT017
        return
    bound = distance_bound(DRAWS)
    np.testing.assert_allclose(cdf, np.searchsorted(draws, x, "right") / DRAWS, atol=bound)
    assert (cdf[0], cdf[-1]) == (0, 1)
    assert np.all(np.diff(cdf) > -1e-5)

    # A path that is all residual is the base itself.
    nothing = bnp.Weights(jnp.full(1, -jnp.inf), jnp.zeros(()))
    path = bnp.RandomMeasure.from_weights(nothing, own[:1], base)
    q = np.array([0.001, 0.05, 0.25, 0.45, 0.75, 0.95, 0.999])
    quantiles = np.asarray(path.quantile(q), float)
    assert np.all(np.searchsorted(draws, quantiles, "left") / DRAWS < q + bound)
    assert np.all(np.searchsorted(draws, quantiles, "right") / DRAWS > q - bound)
    if catalogue.BASES.index(text) % 4 == 0:  # An integral rests on what was checked above.
        values, mean = np.arctan(draws), path.expect(lambda atom: jnp.arctan(atom.astype(float)))
        assert abs(mean - values.mean()) < SIGMAS * values.std() / np.sqrt(DRAWS) + 1e-6


def test_the_catalogue_has_every_export():
    covered = {re.match(r"[\w.]+", text)[0] for text in catalogue.BASES}
    missing = [
        f"{prefix}.{name}"
        for prefix, module, names in (("dist", dist, dist.__all__), ("tfd", tfd, dir(tfd)))
        for name in names
        if isinstance(kind := getattr(module, name), type) and issubclass(kind, module.Distribution)
        if name not in catalogue.NOT_SCALAR and f"{prefix}.{name}" not in covered
    ]
    assert not missing, "the catalogue should take these in"
