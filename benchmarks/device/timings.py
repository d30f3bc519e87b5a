"""Our time beside hand-written JAX on the same device, and beside writing the output once."""

import itertools
import math
import time
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxbnp as bnp
from benchmarks import by_hand, steps
from benchmarks.common import median_and_range, seconds
from benchmarks.device.worker import TIMED
from benchmarks.exact_peers import sticks_needed
from benchmarks.peers import POINTS
from jaxbnp._support.memory import device_memory

MILLION, ATOMS = 10**6, 1000
DISCOUNT, CONCENTRATION = SETTING = 0.5, 10.0
ROUNDS, TURN_SECONDS, STEPS_IN_A_TURN = 3, 0.05, 8
OUR_SECONDS, PEER_SECONDS, SHARE_OF_MEMORY = 0.7, 0.3, 0.5


class Timing(NamedTuple):
    name: str
    run: Callable[[], tuple[str, str]]
    needs_tfp: bool = False


class Form(NamedTuple):
    """One way to draw. Its costs for each path are rough, and choose only how many are timed."""

    draw: Callable
    """Of `(key, *arguments, paths)`."""
    arguments: tuple
    uniforms: float
    """As many as take the same time to draw."""
    numbers: float
    """That it holds at once."""
    needs_tfp: bool = False


class Entrant(NamedTuple):
    size: int
    compile_seconds: float
    timer: Callable[[], float]
    output: object


@cache
def uniforms_in_a_second():
    """From an array large enough that the launch does not count."""
    for size in 2**22, 2**27:
        draw = partial(jax.jit(partial(jax.random.uniform, shape=size)), jax.random.key(0))
        draw().block_until_ready()
        if (taken := seconds(draw, TURN_SECONDS)) > 2e-3:
            break
    return size / taken


def affordable(wanted, by_speed, numbers):
    """`wanted`, or the round size below it that the device has time and memory for."""
    most = max(min(by_speed, SHARE_OF_MEMORY * device_memory() / (4 * numbers)), 10)
    unit = 10 ** int(math.log10(most))
    return wanted if most >= wanted else int(most // unit * unit)


def guessed_size(wanted, uniforms, numbers, allowed_seconds):
    return affordable(wanted, allowed_seconds * uniforms_in_a_second() / uniforms, numbers)


def compiled(function, *arguments):
    start = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    return program, time.perf_counter() - start


def timer_of(work):
    jax.block_until_ready(work())
    return partial(seconds, work, TURN_SECONDS, 1)


def entered(form, size):
    arguments = jax.device_put((jax.random.key(0), *form.arguments))
    program, taken = compiled(lambda *given: form.draw(*given, size), *arguments)
    return Entrant(size, taken, timer_of(partial(program, *arguments)), program.out_info)


def our_entry(form, wanted):
    """The guess may be far out, so it starts small, and compiles again if much more would fit."""
    pilot = entered(form, guessed_size(wanted, form.uniforms, form.numbers, OUR_SECONDS / 8))
    if pilot.size == wanted:
        return pilot
    size = affordable(wanted, pilot.size * OUR_SECONDS / pilot.timer(), form.numbers)
    return entered(form, size) if size >= min(wanted, 3 * pilot.size) else pilot


def peer_entry(form, wanted):
    if form.needs_tfp and not by_hand.tfp:
        return None
    return entered(form, guessed_size(wanted, form.uniforms, form.numbers, PEER_SECONDS))


def entered_chain(step, state, arguments, size):
    """Costly moves take turns, so this times the mean of several steps of one chain."""
    keys = itertools.cycle(list(jax.random.split(jax.random.key(1), 16 * STEPS_IN_A_TURN)))
    arguments = jax.device_put(arguments)
    program, taken = compiled(step, next(keys), state, *arguments)

    def turn():
        nonlocal state
        for key in itertools.islice(keys, STEPS_IN_A_TURN):
            state = program(key, state, *arguments)
        return state

    timer = timer_of(turn)
    return Entrant(size, taken, lambda: timer() / STEPS_IN_A_TURN, program.out_info)


def floor_seconds(output):
    def write(values):
        return [jnp.full(x.shape, values[i], x.dtype) for i, x in enumerate(leaves)]

    leaves = jax.tree.leaves(output)
    return timer_of(partial(jax.jit(write), jnp.ones(len(leaves))))()


def duration(taken):
    return f"{taken:.3g} s" if taken >= 1 else f"{taken * 1e3:.3g} ms"


def compared(wanted, unit, ours, peers):
    """They take turns, so that a slow spell falls on all. A peer that lacks TFP is None."""
    own, ratios = [], {name: [] for name, peer in peers.items() if peer}
    for _ in range(ROUNDS):
        own.append(ours.timer())
        for name, found in ratios.items():
            found.append(peers[name].timer() * ours.size / peers[name].size / own[-1])
    taken, floor = np.median(own), floor_seconds(ours.output)
    shrunk = f" (SHRUNK from {wanted:,})" if ours.size < wanted else ""
    parts = [
        f"{ours.size:,} {unit}{shrunk}: jaxbnp {duration(taken)}",
        f"compiling {ours.compile_seconds:.1f} s",
        f"floor {duration(floor)}",
    ]
    for name, peer in peers.items():
        if peer is None:
            parts.append(f"{name} skipped, as TFP is missing")
            continue
        scaled = f", scaled from {peer.size:,} {unit}" if peer.size < ours.size else ""
        theirs = duration(taken * np.median(ratios[name]))
        parts.append(f"by hand, with {name}: {theirs}, {median_and_range(ratios[name])}{scaled}")
    return TIMED, "; ".join(parts)


def of_draws(name, wanted, form, forms, unit="paths"):
    def run():
        ours = our_entry(form, wanted)
        peers = {label: peer_entry(own, ours.size) for label, own in forms.items()}
        return compared(wanted, unit, ours, peers)

    return Timing(name, run, form.needs_tfp)


def mixture_step(chain_of):
    points = guessed_size(MILLION, 150 * STEPS_IN_A_TURN, 300, OUR_SECONDS)
    key, setting = jax.random.key(0), (steps.DISCOUNT, steps.CONCENTRATION, steps.SCALE)
    with chain_of(points) as chain:
        state = jax.jit(chain.start)(key, *chain.arguments)
        ours = entered_chain(lambda *given: chain.step(*given)[0], state, chain.arguments, points)
        labels = np.zeros(points, np.int32)
        peer = entered_chain(by_hand.blocked_gibbs, labels, (chain.rows, *setting), points)
        name = f"blocked Gibbs ({by_hand.MIXTURE_ATOMS} atoms, known scale, no splits)"
        return compared(MILLION, f"points in {chain.rows.dtype}", ours, {name: peer})


def weights(process, method, uniforms):
    def draw(key, process, paths):
        return process.sample_weights(key, paths, method=method).weights

    needs_tfp = isinstance(method, bnp.OrderedQuantiles)
    return Form(draw, (process,), uniforms * ATOMS, 2 * ATOMS, needs_tfp)


def cdf(process, method, uniforms):
    def draw(key, process, paths):
        return process.sample_cdf(key, POINTS, paths, method=method)

    return Form(draw, (process,), uniforms, 2 * len(POINTS))


def hand(function, arguments, uniforms, n=ATOMS, needs_tfp=False):
    """For paths of n atoms, each of which costs these uniforms."""
    return Form(partial(function, n=n), arguments, uniforms * n, 12 * n, needs_tfp)


def sticks_by_hand(n):
    """TFP's beta variables are the quicker, by 5 on a CPU."""
    source, beta, uniforms = (
        ("TFP", by_hand.beta_by_tfp, 80) if by_hand.tfp else ("jax.random", jax.random.beta, 300)
    )
    draw = partial(by_hand.cdf_by_sticks, n=n, beta=beta, to_cdf=by_hand.cdf_by_comparing)
    return {f"{n:,} sticks by {source}": Form(draw, SETTING, uniforms * n, 40 * n)}


def the_papers_comparisons(prior):
    ordered, concentration = bnp.OrderedQuantiles(ATOMS), (CONCENTRATION,)
    yield of_draws(
        "Algorithm A, 1000 x 1000",
        1000,
        weights(bnp.DirichletProcess(CONCENTRATION), ordered, 4),
        {
            "TFP, sorted": hand(by_hand.algorithm_a_by_sorting, concentration, 60, needs_tfp=True),
            "igammacinv": hand(
                by_hand.algorithm_a_by_quantiles, concentration, 300, needs_tfp=True
            ),
        },
    )
    yield of_draws(
        "Algorithm B, 1000 x 1000",
        1000,
        weights(bnp.StableProcess(0.7), bnp.StableSeries(ATOMS), 3),
        {"jax.random": hand(by_hand.algorithm_b, (0.7,), 5)},
    )
    in_tens = partial(by_hand.algorithm_c_cdf, log_gamma=by_hand.log_gamma_by_jax)
    yield of_draws(
        "Algorithm C, 1000 x 50,000 to a cdf",
        1000,
        cdf(prior, bnp.RankedProduct(100, 500), 3 * 50_000),
        {
            "jax.random in tens": Form(in_tens, SETTING, 8 * 50_000, len(POINTS)),
            "jax.random at once": Form(
                by_hand.algorithm_c_cdf_at_once, SETTING, 12 * 50_000, 14 * 50_000
            ),
        },
    )
    yield of_draws(
        "Algorithm D, 1000 x 1000",
        1000,
        weights(bnp.NormalizedInverseGaussianProcess(CONCENTRATION), ordered, 4),
        {"TFP, sorted": hand(by_hand.algorithm_d, concentration, 50, needs_tfp=True)},
    )
    yield of_draws(
        "Sticks, 1000 x 50,000 to a cdf",
        1000,
        cdf(prior, bnp.StickBreaking(50_000, close=True), 10 * 50_000),
        sticks_by_hand(50_000),
    )


def default_paths(prior):
    def ours(key, process, paths):
        found = process.sample(key, paths)
        return found.log_weights, found.atoms

    def theirs(key, table, concentration, paths, n):
        first, second = jax.random.split(key)
        found = by_hand.series_by_table(first, table, concentration, paths, n)
        return found, jax.random.uniform(second, found.shape)

    table = by_hand.levy_table(DISCOUNT)
    form = Form(ours, (prior,), 4 * ATOMS, 3 * ATOMS)
    forms = {
        "interpolation in a ready table": hand(theirs, (table, CONCENTRATION), 8)._replace(
            numbers=5 * ATOMS
        )
    }
    yield of_draws("1000 default paths", 1000, form, forms)
    yield of_draws("A million default paths", MILLION, form, forms)

    def over(draw, key, members):
        keys, grid = jax.random.split(key, members), jnp.geomspace(1.0, 100.0, members)
        return jax.vmap(draw)(keys, grid)

    def ours_mapped(key, discount, members):
        def draw(key, concentration):
            return bnp.PitmanYorProcess(discount, concentration).sample_weights(key, 100).weights

        return over(draw, key, members)

    def theirs_mapped(key, table, members):
        return over(
            lambda key, own: by_hand.series_by_table(key, table, own, 100, ATOMS), key, members
        )

    yield of_draws(
        "vmap over 1000 concentrations, 100 default paths each",
        1000,
        Form(ours_mapped, (DISCOUNT,), 400 * ATOMS, 800 * ATOMS),
        {"interpolation in a ready table": Form(theirs_mapped, (table,), 600 * ATOMS, 500 * ATOMS)},
        "concentrations",
    )


def exact_paths(prior):
    forms = sticks_by_hand(sticks_needed(*SETTING))
    forms["inverse Gaussians (discount 0.5 only)"] = Form(
        by_hand.cdf_at_one_half, (CONCENTRATION,), 200, 8 * len(POINTS)
    )
    yield of_draws("1000 exact paths", 1000, cdf(prior, None, 150), forms)
    yield of_draws("Ten million exact paths", 10 * MILLION, cdf(prior, None, 150), forms)


def bootstraps(_):
    rng = np.random.default_rng(0)
    x, design = np.float32(rng.lognormal(size=40_000)), np.float32(rng.normal(size=(1500, 15)))
    rows = design, np.float32(design.sum(axis=1) / 2 > rng.logistic(size=1500))
    works = {
        "Bootstrap means of 40,000 values": (
            2000,
            x,
            x.size,
            bnp.bootstrap.mean,
            by_hand.bootstrap_means,
        ),
        "Bootstrap medians of 40,000 values": (
            2000,
            x,
            x.size,
            lambda key, x, draws: bnp.bootstrap.quantile(key, x, 0.5, draws),
            by_hand.bootstrap_medians,
        ),
        "Bootstrap logistic fits of 1,500 x 15": (
            1000,
            rows,
            4 * design.size,
            lambda key, rows, draws: bnp.bootstrap.minimize(
                key, by_hand.logistic, np.zeros(15), rows, draws
            ),
            by_hand.bootstrap_fits,
        ),
    }
    for name, (draws, data, uniforms, ours, theirs) in works.items():
        peer = {"jax.random": Form(theirs, (data,), 3 * uniforms, 3 * uniforms)}
        yield of_draws(name, draws, Form(ours, (data,), uniforms, 15), peer, "draws")


def timings():
    prior = bnp.PitmanYorProcess(np.float32(DISCOUNT), CONCENTRATION)
    for group in the_papers_comparisons, default_paths, exact_paths, bootstraps:
        yield from group(prior)
    for name, chain_of in steps.CHAINS.items():
        yield Timing(f"A mixture step of {name}", partial(mixture_step, chain_of))
