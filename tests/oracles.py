"""Independent references in mpmath."""

import mpmath as mp

mp.mp.dps = 60


def gamma_tail(log_x, shape, upper):
    x, a = mp.exp(log_x), mp.mpf(shape)
    if log_x < -300:  # Only the leading term is left.
        log_lower = a * log_x - mp.loggamma(1 + a)
        return -mp.expm1(log_lower) if upper else mp.exp(log_lower)
    if a > 1000:  # mpmath's series stall here, so integrate the density of log X.
        sign, width = (1 if upper else -1), 1 / (mp.sqrt(a) + abs(x - a))
        with mp.workdps(30):
            relative = mp.quad(
                lambda u: mp.exp(a * sign * u - x * mp.expm1(sign * u)),
                [k * width for k in (0, 2, 6, 15, 40, 100)],
            )
        return relative * gamma_density_of_log(log_x, a)
    if x < a + 1:
        lower = mp.gammainc(a, 0, x, regularized=True)
        return 1 - lower if upper else lower
    beyond = mp.gammainc(a, x, mp.inf, regularized=True)
    return beyond if upper else 1 - beyond


def gamma_density_of_log(log_x, shape):
    return mp.exp(shape * log_x - mp.exp(log_x) - mp.loggamma(shape))


def inverse_gaussian_tail(log_x, mean, shape, upper):
    x = mp.exp(log_x)
    root = mp.sqrt(shape / x)
    mirror = mp.exp(2 * shape / mean) * mp.ncdf(-root * (x / mean + 1))
    score = root * (x / mean - 1)
    return mp.ncdf(-score) - mirror if upper else mp.ncdf(score) + mirror


def inverse_gaussian_density_of_log(log_x, mean, shape):
    x = mp.exp(log_x)
    return mp.sqrt(shape / x) * mp.npdf(mp.sqrt(shape / x) * (x / mean - 1))


def quantile_error(tail, density, log_x, p, upper, *parameters):
    """The distance from log_x to the true log-quantile, over max(1, |log x|)."""
    log_x, p, *parameters = (mp.mpf(float(value)) for value in (log_x, p, *parameters))
    found = tail(log_x, *parameters, upper)
    return float(abs(mp.log(found / p) * found / density(log_x, *parameters)) / max(1, abs(log_x)))


def levy_tail(log_x, discount):
    a = mp.mpf(discount)
    if log_x < -300:  # Only the leading term is left, and mpmath runs out of memory.
        return mp.expm1(-a * log_x - mp.loggamma(1 - a)) / a if a else -log_x - mp.euler
    return mp.gammainc(-a, mp.exp(log_x)) / mp.gamma(1 - a)


def levy_inverse_error(log_x, level, discount):
    log_x, level, a = (mp.mpf(float(value)) for value in (log_x, level, discount))
    found = levy_tail(log_x, a)
    density = mp.exp(-a * log_x - mp.exp(max(log_x, -300))) / mp.gamma(1 - a)
    return float(abs(mp.log(found / level) * found / density) / max(1, abs(log_x)))


def generalized_gamma_v(discount, mass, n, k):
    """V(n, k), so that E Σ wᵢ^r is V(r, 1) (1 - α)…(r - 1 - α)."""
    a, m = mp.mpf(discount), mp.mpf(mass)

    def integrand(time):  # time = log(1 + u)
        exponent = m * (mp.expm1(a * time) / a if a else time)
        return (-mp.expm1(-time)) ** (n - 1) * mp.exp(k * a * time - exponent)

    with mp.workdps(45):  # The tolerance is absolute, and the integral may be 1e-25.
        end = mp.log1p(a * (100 + 5 * n) / m) / a if a else (100 + 5 * n) / m
        return float(
            m**k / mp.gamma(n) * mp.quad(integrand, [0, *(end / 2**j for j in range(12, -1, -1))])
        )


def finite_terms(rate, concentration, n, k):
    """For each number of atoms that matters, its part of V(n, k)."""
    rate, gamma = mp.mpf(rate), mp.mpf(concentration)
    reach = int(12 * mp.sqrt(rate)) + 40
    first = max(k, int(rate) - reach) if n < 30 else k
    return {
        atoms: gamma**k * rate**atoms / mp.expm1(rate) / mp.fac(atoms - k) / mp.rf(gamma * atoms, n)
        for atoms in range(first, k + int(rate) + reach)
    }


def finite_v(rate, concentration, n, k):
    return mp.fsum(finite_terms(rate, concentration, n, k).values())


def expected_power_sum(process, power):
    """E Σ wᵢ^power, for any process."""
    a = float(process.discount)
    if hasattr(process, "rate"):
        return float(finite_v(float(process.rate), -a, power, 1) * mp.rf(1 - a, power - 1))
    if hasattr(process, "mass"):
        return generalized_gamma_v(a, float(process.mass), power, 1) * float(
            mp.rf(1 - a, power - 1)
        )
    return float(mp.rf(1 - a, power - 1) / mp.rf(1 + float(process.concentration), power - 1))


def set_partitions(n):
    """Every partition of n items, as labels in order of appearance."""
    partitions = [(0,)]
    for _ in range(n - 1):
        partitions = [(*p, label) for p in partitions for label in range(max(p) + 2)]
    return partitions


def in_order_of_appearance(row):
    seen = {}
    return tuple(seen.setdefault(value, len(seen)) for value in row)
