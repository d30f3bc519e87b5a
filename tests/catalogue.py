"""A base for every scalar distribution that TFP and NumPyro export, and for laws built on them.

Each is the text of an expression, so that it is built in the dtype of the test that uses it.
"""

import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.contrib.tfp.distributions import TFPDistribution
from numpyro.distributions import transforms

from jaxbnp._support.tfp import tfb, tfd

NUMPYRO = """
AsymmetricLaplace(1., 2., .5); AsymmetricLaplaceQuantile(1., 2., .3); BernoulliLogits(.4)
BernoulliProbs(.3); Beta(2., .5); BetaBinomial(2., 3., 7); BetaNegativeBinomial(4., 3., 2.)
BetaProportion(.3, 5.); BinomialLogits(.4, 9); BinomialProbs(.3, 9); Cauchy(1., 2.); Chi2(3.)
CategoricalLogits(v(0., 1., -1.)); CategoricalProbs(v(.2, 0., .8)); Dagum(2., 3., 1.5); Delta(1.5)
DiscreteUniform(-2, 5); DoublyTruncatedPowerLaw(-1.5, 2., 9.); Exponential(2.); Gamma(.7, 2.)
ExpandedDistribution(dist.Poisson(3.), ()); FoldedDistribution(dist.Normal(1., 2.))
GammaPoisson(3., .5); GeometricLogits(-1.); GeometricProbs(.2); Gompertz(.5, 2.); Gumbel(1., 2.)
HalfCauchy(2.); HalfNormal(2.); HurdleGamma(.3, 2., 1.); HurdleLogits(dist.Poisson(2.), .1)
HurdleLogNormal(.3, 0., 1.); HurdlePoisson(.3, 2.); HurdleProbs(dist.Exponential(), .3)
InverseGamma(3., 2.); Kumaraswamy(2., 3.); Laplace(1., 2.); Levy(1., 2.); Logistic(1., 2.)
LeftTruncatedDistribution(dist.Normal(1., 2.), 2.); LeftTruncatedGamma(dist.Gamma(2., 1.), 1.)
LogNormal(.5, .7); LogUniform(2., 9.); LowerTruncatedPowerLaw(-2.5, 2.); Normal(1., 2.)
MaskedDistribution(dist.Exponential(), False); NegativeBinomial2(3., 2.); Pareto(2., 3.)
NegativeBinomialLogits(5, -.5); NegativeBinomialProbs(5, .3); OrderedLogistic(.3, v(-1., 1.))
MixtureGeneral(PAIR, [dist.Exponential(), dist.Uniform(-3., -2.)], support=dist.constraints.real)
MixtureSameFamily(PAIR, dist.Gamma(v(1., 9.), 1.)); Poisson(3.); RelaxedBernoulliLogits(.7, .3)
RightTruncatedDistribution(dist.Cauchy(1., 2.), 2.); RightTruncatedGamma(dist.Gamma(2., 1.), 3.)
LeftCensoredDistribution(dist.LogNormal(), True); RightCensoredDistribution(dist.Weibull(1., 2.), True)
SoftLaplace(1., 2.); StudentT(3., 1., 2.); TruncatedPolyaGamma(); Uniform(-1., 3.); Weibull(2., 1.5)
TwoSidedTruncatedDistribution(dist.Logistic(1., 2.), 2., 4.); VonMises(2., 1.5)
TwoSidedTruncatedGamma(dist.Gamma(2., 1.), 1., 3.); ZeroInflatedLogits(dist.Poisson(3.), -.5)
ZeroInflatedPoisson(.3, 3.); ZeroInflatedProbs(dist.Geometric(.2), .3)
TransformedDistribution(dist.Exponential(), t.AffineTransform(1., 2.))
TransformedDistribution(dist.Exponential(), t.AffineTransform(1., -2.))
TransformedDistribution(dist.Poisson(3.), t.AffineTransform(.1, .3))
TransformedDistribution(dist.Poisson(3.), t.AffineTransform(1., -1.))
TransformedDistribution(dist.Gamma(2., 1.), t.PowerTransform(-1.))
TransformedDistribution(dist.Gamma(2., 1.), t.PowerTransform(.5))
TransformedDistribution(dist.Normal(), t.PowerTransform(2.))
TransformedDistribution(dist.Normal(), t.AbsTransform())
TransformedDistribution(dist.Normal(), [t.SigmoidTransform(), t.AffineTransform(2., -3.)])
TransformedDistribution(dist.Uniform(1., 2.), t.ExpTransform().inv)
TransformedDistribution(dist.ZeroInflatedPoisson(.3, 2.), t.SoftplusTransform())
TransformedDistribution(dist.TruncatedNormal(low=-1., high=2.), t.AffineTransform(5., 2.))
TruncatedNormal(1., 2., low=3.); TruncatedCauchy(1., 2., low=-1., high=3.); TruncatedNormal(high=-1.)
MixtureSameFamily(PAIR, dist.Poisson(v(1., 9.))); MixtureSameFamily(PAIR, dist.Bernoulli(v(.2, .9)))
MixtureGeneral(PAIR, [dist.Delta(.5), dist.Normal()], support=dist.constraints.real)
"""

TFP = """
Bates(f(3), f(1), f(4)); Bernoulli(probs=f(.3)); Beta(f(2), f(.5)); BetaBinomial(f(7), f(2), f(3))
BetaQuotient(f(2), f(3), f(4), f(5)); Binomial(f(9), probs=f(.3)); Categorical(v(0., 1., -1.))
Cauchy(f(1), f(2)); Chi(f(3)); Chi2(f(3)); ContinuousBernoulli(probs=f(.3), dtype=f(0).dtype)
Deterministic(f(1.5)); DoublesidedMaxwell(f(1), f(2)); Empirical(v(3., 1., 1., 2.5))
ExpGamma(f(2), f(3)); ExpInverseGamma(f(2), f(3)); Exponential(f(2)); Gamma(f(.7), f(2))
ExponentiallyModifiedGaussian(f(1), f(2), f(.5)); FiniteDiscrete(v(-1., .5, 4.), probs=v(.2, .3, .5))
GammaGamma(f(2), f(3), f(4)); GeneralizedExtremeValue(f(1), f(2), f(.3)); Geometric(probs=f(.2))
GeneralizedExtremeValue(f(1), f(2), f(-.3)); GeneralizedNormal(f(1), f(2), f(3)); Gumbel(f(1), f(2))
GeneralizedPareto(f(1), f(2), f(.3)); GeneralizedPareto(f(1), f(2), f(-.3)); HalfCauchy(f(1), f(2))
HalfNormal(f(2)); HalfStudentT(f(3), f(1), f(2)); Horseshoe(f(2)); InverseGamma(f(3), f(2))
Inflated(tfd.Normal(f(1), f(2)), inflated_loc_probs=f(.3), inflated_loc=f(2))
InverseGaussian(f(2), f(3)); JohnsonSU(f(1), f(2), f(1), f(2)); Kumaraswamy(f(2), f(3))
LambertWDistribution(tfd.Logistic(f(0), f(1)), f(1), f(2), f(.1)); LambertWNormal(f(1), f(2), f(.1))
Laplace(f(1), f(2)); LogLogistic(f(1), f(.5)); LogNormal(f(.5), f(.7)); Logistic(f(1), f(2))
LogitNormal(f(.5), f(.7)); Moyal(f(1), f(2)); NegativeBinomial(f(5), probs=f(.3)); Normal(f(1), f(2))
NoncentralChi2(f(3), f(2)); NormalInverseGaussian(f(1), f(2), f(3), f(1)); PERT(f(1), f(2), f(5))
OrderedLogistic(v(-1., 1.), f(.3)); Pareto(f(3), f(2)); Poisson(f(3)); ProbitBernoulli(f(.3))
PoissonLogNormalQuadratureCompound(f(1), f(.5)); RelaxedBernoulli(f(.7), f(.3)); Skellam(f(2), f(3))
QuantizedDistribution(tfd.Normal(f(1), f(3)), f(-2), f(4)); QuantizedDistribution(tfd.Exponential(f(.2)))
SigmoidBeta(f(2), f(3)); SinhArcsinh(f(1), f(2), f(.5), f(1.5)); StudentT(f(3), f(1), f(2))
StoppingRatioLogistic(v(-1., 1.), f(.3)); Triangular(f(1), f(5), f(2)); Uniform(f(-1), f(3))
TruncatedCauchy(f(1), f(2), f(-1), f(3)); TruncatedNormal(f(1), f(2), f(2), f(5)); Zipf(f(2.5))
TwoPieceNormal(f(1), f(2), f(1.5)); TwoPieceStudentT(f(3), f(1), f(2), f(1.5)); Weibull(f(1.5), f(2))
VonMises(f(0), f(1.5)); VonMises(f(2), f(1.5)); Bernoulli(probs=f(.3), dtype=bool)
ZeroInflatedNegativeBinomial(inflated_loc_probs=f(.3), total_count=f(5), probs=f(.3))
BatchBroadcast(tfd.Poisson(f(3)), ()); BatchReshape(tfd.Exponential(v(2.)), [])
BatchReshape(tfd.Poisson(v(3.)), []); Independent(tfd.Poisson(f(3)), 0); Sample(tfd.Poisson(f(3)))
Masked(tfd.Exponential(f(2)), True)
Mixture(TFP_PAIR, [tfd.Poisson(f(3)), tfd.Normal(f(0), f(1))])
Mixture(TFP_PAIR, [tfd.Exponential(f(1)), tfb.Shift(f(-5))(tfd.Beta(f(2), f(2)))])
MixtureSameFamily(TFP_PAIR, tfd.Poisson(v(1., 9.))); MixtureSameFamily(TFP_PAIR, tfd.Gamma(v(1., 9.), f(1)))
MixtureSameFamily(TFP_PAIR, tfb.Shift(v(.5, -4.))(tfd.Poisson(v(1., 2.))))
TransformedDistribution(tfd.Poisson(f(3)), tfb.Shift(f(1)))
TransformedDistribution(tfd.Poisson(f(3)), tfb.Shift(f(.1))(tfb.Scale(f(-.3))))
TransformedDistribution(tfd.Binomial(f(5), probs=f(.3)), tfb.Exp())
TransformedDistribution(tfd.Exponential(f(1)), tfb.Shift(f(1))(tfb.Scale(f(2))))
TransformedDistribution(tfd.Exponential(f(1)), tfb.Scale(f(-2)))
TransformedDistribution(tfd.Gamma(f(2), f(1)), tfb.Reciprocal())
TransformedDistribution(tfd.Gamma(f(2), f(1)), tfb.Invert(tfb.Square()))
TransformedDistribution(tfd.Normal(f(0), f(1)), tfb.Square())
TransformedDistribution(tfd.Normal(f(0), f(1)), tfb.Reciprocal())
TransformedDistribution(tfd.Normal(f(0), f(1)), tfb.AbsoluteValue())
TransformedDistribution(tfd.Normal(f(0), f(1)), tfb.Tanh())
TransformedDistribution(tfd.LogNormal(f(0), f(1)), tfb.Shift(f(-2)))
TransformedDistribution(tfd.TruncatedNormal(f(0), f(1), f(-1), f(2)), tfb.Sigmoid(f(1), f(3)))
TransformedDistribution(tfd.Mixture(TFP_PAIR, [tfd.Poisson(f(3)), tfd.Normal(f(0), f(1))]), tfb.Scale(f(-2)))
"""

WRAPPED = "TFPDistribution[tfd.Poisson](f(3)); TFPDistribution[tfd.Gamma](f(2), f(3))"

# Exports that are abstract, cannot draw, or whose draws are never single numbers.
NOT_SCALAR = """
CAR CirculantNormal Dirichlet DirichletMultinomial Distribution EulerMaruyama GaussianCopula
GaussianCopulaBeta GaussianRandomWalk GaussianStateSpace ImproperUniform Independent InverseWishart
InverseWishartCholesky LKJ LKJCholesky LowRankMultivariateNormal MatrixNormal MultinomialLogits
MultinomialProbs MultivariateNormal MultivariateStudentT ProjectedNormal IntervalCensoredDistribution
SineBivariateVonMises SineSkewed Unit Wishart WishartCholesky ZeroSumNormal
AutoCompositeTensorDistribution Autoregressive BatchConcat Blockwise CholeskyLKJ
DeterminantalPointProcess ExpRelaxedOneHotCategorical FlatDirichlet GaussianProcess
GaussianProcessRegressionModel HiddenMarkovModel JointDistribution JointDistributionCoroutine
JointDistributionCoroutineAutoBatched JointDistributionNamed JointDistributionNamedAutoBatched
JointDistributionSequential JointDistributionSequentialAutoBatched LinearGaussianStateSpaceModel
MarkovChain MatrixNormalLinearOperator MatrixTLinearOperator Multinomial MultivariateNormalDiag
MultivariateNormalDiagPlusLowRank MultivariateNormalDiagPlusLowRankCovariance
MultivariateNormalFullCovariance MultivariateNormalLinearOperator MultivariateNormalTriL
MultivariateStudentTLinearOperator OneHotCategorical PlackettLuce PowerSpherical
RelaxedOneHotCategorical SphericalUniform StudentTProcess StudentTProcessRegressionModel
VariationalGaussianProcess VectorDeterministic VonMisesFisher WishartLinearOperator WishartTriL
""".split()  # noqa: SIM905


def _entries(text, prefix):
    return [prefix + entry for line in text.strip().splitlines() for entry in line.split("; ")]


BASES = _entries(NUMPYRO, "dist.") + _entries(TFP, "tfd.") + _entries(WRAPPED, "")


def build(text):
    def number(x):
        return jnp.asarray(x, float)

    names = {"dist": dist, "t": transforms, "tfd": tfd, "tfb": tfb, "f": number}
    names |= {"v": lambda *x: number(x), "TFPDistribution": TFPDistribution}
    names["PAIR"] = dist.Categorical(number([0.3, 0.7]))
    names["TFP_PAIR"] = tfd.Categorical(probs=number([0.3, 0.7]))
    return eval(text, names)
