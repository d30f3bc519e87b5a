"""The laws of what a GPU would run, run here on the CPU."""

import jax
import numpy as np
import oracles
import pytest
from checks import assert_mean, fits_pmf

import jaxbnp as bnp
from benchmarks import launches
from jaxbnp._support import memory
from jaxbnp._xla import blocks

pytestmark = pytest.mark.usefixtures("as_on_a_device", "quick_compilation")

KINDS = [bnp.PitmanYorProcess, bnp.NormalizedGeneralizedGammaProcess]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_seating_in_parallel_follows_the_eppf(key, kind, dtype):
    for start in ((), (0, 0, 1)):
        partitions = [p for p in oracles.set_partitions(len(start) + 4) if p[: len(start)] == start]
        index = {p: i for i, p in enumerate(partitions)}
        sizes = [np.bincount(p, minlength=8) for p in partitions]
        counts = [2, 1] if start else [0, 0]
        for discount in (0.0, 0.4):
            drawn = (
                kind(discount, 0.8)
                .posterior([0.75, 0.25], counts)
                .sample_observations(key, 4, 50_000)
            )
            rows = ([0.75, 0.75, 0.25][: len(start)] + row for row in drawn.tolist())
            found = [index[oracles.in_order_of_appearance(row)] for row in rows]
            assert fits_pmf(found, np.exp(kind(discount, 0.8).log_eppf(sizes)))
            assert not fits_pmf(found, np.exp(kind(discount + 0.04, 0.8).log_eppf(sizes)))


@pytest.mark.parametrize("kind", KINDS)
@jax.enable_x64(False)
@pytest.mark.slow
def test_long_partitions_have_the_true_number_of_clusters(key, kind):
    for parameters in [(0.7, 100.0), (0.0, 1000.0), (0.99, 50.0), (0.2, 1e-30), (0.5, 1e12)]:
        prior = kind(*parameters)
        counts = prior.sample_partition(key, 2**14, 32).max(axis=1) + 1
        expected = np.round(prior.expected_num_clusters(2**14), 0 if 1e12 in parameters else 3)
        assert_mean(counts, expected, None if 1e-30 in parameters else 0.1)


@pytest.mark.parametrize("method", [None, bnp.FergusonKlass(60), bnp.StickBreaking(20, close=True)])
@pytest.mark.slow
def test_cdfs_in_blocks_that_fit_a_small_device(key, method, monkeypatch):
    monkeypatch.setattr(memory, "_own_memory", lambda: 3e7)
    assert blocks.atoms_in_a_block(np.float64) == 2**15
    prior = bnp.PitmanYorProcess([0.2, 0.5], 3.0)
    ratio = prior.variance_ratio(method) if method else 1
    drawn = prior.sample_cdf(key, 0.3, 30_001, method=method)
    assert_mean((drawn - 0.3) ** 2, 0.21 * np.array([0.8, 0.5]) / 4 * ratio, 0.1)


def test_a_run_resumes_with_the_blocks_that_it_began_with(key, tmp_path):
    prior = bnp.DirichletProcess(2.0)
    first = bnp.simulate.values(prior, key, 100, x=0.5, directory=tmp_path, block_size=30)
    np.testing.assert_array_equal(
        bnp.simulate.values(prior, key, 100, x=0.5, directory=tmp_path), first
    )


def test_counting_launches():
    text = """
%step (p: f32[]) -> f32[] {
  %a = f32[] fusion(%p), kind=kLoop, calls=%fused
  ROOT %b = f32[] copy(%a)
}
%idle (p: f32[]) -> f32[] {
  ROOT %p = f32[] parameter(0)
}
ENTRY %main (p: f32[]) -> f32[] {
  %c = (f32[], s32[]) while(%p), condition=%idle, body=%step, backend_config={"known_trip_count":{"n":"7"}}
  %d = f32[] while(%p), condition=%idle, body=%step
  ROOT %e = f32[] conditional(%i, %p, %p), branch_computations={%step, %idle}
}"""  # noqa: E501
    assert launches.count(text) == {"launches": 16, "waits": 2}
