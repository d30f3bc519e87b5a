"""An exact Pitman-Yor mixture: jaxbnp moves the clusters, and BlackJAX the other parameters."""

import blackjax
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from penguin_mixture import BASE_SD, constrain, log_hyperprior, report, y

import jaxbnp as bnp


def log_likelihood(mean, datum, bandwidth):
    return dist.Normal(mean, bandwidth).log_prob(datum)


def arguments(hyper):
    """The prior, the data and the likelihood's parameter."""
    discount, concentration, bandwidth = constrain(hyper)
    return bnp.PitmanYorProcess(discount, concentration, dist.Normal(0.0, BASE_SD)), y, bandwidth


def move_hyperparameters(key, hyper, state):
    def log_density(hyper):
        prior, _, bandwidth = arguments(hyper)
        of_items = log_likelihood(state.atoms[state.labels], y, bandwidth).sum()
        return log_hyperprior(hyper) + prior.log_eppf(state.counts) + of_items

    variances = jnp.array([0.5, 0.5, 0.5 / len(y)])
    hmc = blackjax.hmc(log_density, 0.4, variances, num_integration_steps=4)
    return hmc.step(key, hmc.init(hyper))[0].position


def main(draws=5000):
    gibbs = bnp.mixture.Gibbs(log_likelihood)

    def step(chain, key):
        (state, hyper), keys = chain, jax.random.split(key)
        state, info = gibbs.step(keys[0], state, *arguments(hyper))
        hyper = move_hyperparameters(keys[1], hyper, state)
        return (state, hyper), (hyper, info.capacity_reached | info.nan_likelihood)

    keys, hyper = jax.random.split(jax.random.key(0)), jnp.array([-1.0, 0.0, -1.0])
    start = gibbs.init(keys[0], *arguments(hyper)), hyper
    hypers, trouble = jax.lax.scan(step, start, jax.random.split(keys[1], 2 * draws))[1]
    assert not trouble.any()
    return report(hypers[draws:])


if __name__ == "__main__":
    main()
