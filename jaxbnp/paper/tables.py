"""Tables 1 to 3 and the inverse-Gaussian comparison, as rows of named values."""

import jax
import numpy as np
from jax import Array

from jaxbnp._support.progress import track
from jaxbnp.methods import StickBreaking
from jaxbnp.paper import published, samplers
from jaxbnp.processes.inverse_gaussian import NormalizedInverseGaussianProcess
from jaxbnp.processes.pitman_yor import PitmanYorProcess
from jaxbnp.processes.process import Process

Row = dict[str, float]

POINTS = np.arange(1, 11) / 10


def table_1() -> list[Row]:
    rows = []
    for (discount, concentration), printed in published.TABLE_1.items():
        process = PitmanYorProcess(discount, concentration)
        ours = process.stick_order_probability(np.array(published.TABLE_1_STICKS)).tolist()
        setting = {"discount": discount, "concentration": concentration}
        for i, theirs, value in zip(published.TABLE_1_STICKS, printed, ours, strict=True):
            rows.append({"i": i, **setting, "published": theirs, "ours": value})
    return rows


def table_2(key: Array) -> list[Row]:
    """At the paper's 500 paths, and at enough to settle the third digit."""
    process = NormalizedInverseGaussianProcess(1.0)
    logs = np.asarray(process.sample_weights(key, 200_000, method=StickBreaking(50)).log_weights)
    rows = []
    for i, theirs in published.TABLE_2.items():
        row: Row = {"i": i, "published": theirs}
        for paths in (500, len(logs)):
            share = float(np.mean(logs[:paths, i] < logs[:paths, i - 1]))
            row[f"{paths} paths"] = share
            row[f"{paths} paths se"] = np.sqrt(share * (1 - share) / paths)
        rows.append(row)
    return rows


def _errors(cdf: np.ndarray, true_variance: np.ndarray) -> Row:
    """Standard errors are those at the point where the error is largest."""
    paths, inner = len(cdf), cdf[:, :-1]  # At x = 1 the cdf is 1, with no variance.
    mean_errors = np.abs(inner.mean(axis=0) - POINTS[:-1])
    deviation = inner.std(axis=0, ddof=1)
    sd_errors = np.abs(deviation - np.sqrt(true_variance[:-1]))
    squares = (inner - POINTS[:-1]) ** 2
    ratios = np.mean(squares / true_variance[:-1], axis=1)
    # The paper's figure leaves H (1 - H) out of the true deviation.
    unscaled = np.sqrt(true_variance[0] / (POINTS[0] * (1 - POINTS[0])))
    return {
        "mean error": mean_errors.max(),
        "mean error se": deviation[mean_errors.argmax()] / np.sqrt(paths),
        "sd error": sd_errors.max(),
        "sd error se": (squares.std(axis=0) / (2 * deviation * np.sqrt(paths)))[sd_errors.argmax()],
        "sd error by the paper's formula": np.abs(cdf.std(axis=0, ddof=1) - unscaled).max(),
        "variance ratio": ratios.mean(),
        "variance ratio se": ratios.std(ddof=1) / np.sqrt(paths),
    }


def _compare(
    key: Array, process: Process, methods: samplers.Samplers, paths: int, printed: tuple
) -> Row:
    """Columns are named `sampler: quantity`."""
    row: Row = {}
    true_variance = np.asarray(process.cdf_variance(POINTS))
    for index, (name, method) in enumerate(methods.items()):
        cdf = process.sample_cdf(jax.random.fold_in(key, index), POINTS, paths, method=method)
        found = _errors(np.asarray(cdf), true_variance)
        if method is not None:
            found["variance ratio in theory"] = float(process.variance_ratio(method))
        if index >= len(printed) or not isinstance(process, PitmanYorProcess):
            del found["sd error by the paper's formula"]  # Only Table 3 uses it.
        if index < len(printed):
            found["mean error published"], found["sd error published"] = printed[index]
        row |= {f"{name}: {quantity}": value for quantity, value in found.items()}
    return row


def table_3(key: Array, quick: bool) -> list[Row]:
    rows, methods = [], samplers.pitman_yor(quick)
    for index, (setting, printed) in enumerate(track(list(published.TABLE_3.items()), "Table 3")):
        own_key, process = jax.random.fold_in(key, index), PitmanYorProcess(*setting)
        found = _compare(own_key, process, methods, 1000, printed)
        rows.append({"discount": setting[0], "concentration": setting[1], **found})
    return rows


def inverse_gaussian(key: Array) -> list[Row]:
    process, printed = NormalizedInverseGaussianProcess(1.0), published.INVERSE_GAUSSIAN
    return [{"concentration": 1, **_compare(key, process, samplers.INVERSE_GAUSSIAN, 500, printed)}]
