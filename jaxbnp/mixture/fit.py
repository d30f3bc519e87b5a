"""The calls that give a result."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxbnp._support.checks import as_count, check_key, float_dtype, is_traced
from jaxbnp._xla.settings import on_the_host
from jaxbnp.mixture.chains.run import Run, own_devices
from jaxbnp.mixture.encoding.model import Family
from jaxbnp.mixture.encoding.product import Product
from jaxbnp.mixture.gibbs import check_group_concentration, check_prior
from jaxbnp.mixture.moves.parameters import typical
from jaxbnp.mixture.results.result import Result
from jaxbnp.mixture.results.running import finished, keeping_the_draws
from jaxbnp.mixture.storage import fit as saving
from jaxbnp.processes.dirichlet import DirichletProcess
from jaxbnp.processes.process import Process
from jaxbnp.tables.groups import is_named, with_groups
from jaxbnp.tables.misreading import refuse_a_misread_file
from jaxbnp.tables.new_rows import check_column
from jaxbnp.tables.reading import read
from jaxbnp.tables.table import Table


def _first_prior(prior: Any) -> Process:
    """With no base, and parameters in the working precision."""
    if isinstance(prior, type) and issubclass(prior, Process) and prior is not Process:
        kind, first = prior, typical(prior)
        values = [first[name] for name in prior.domains]
    else:
        check_prior(prior)
        if not prior.base_measure.is_default:
            raise ValueError("prior must have no base, since the family has it; see Custom")
        kind, values = type(prior), list(prior.parameters.values())
    build: Any = kind
    return build(*(np.asarray(value, float_dtype()) for value in values))


def _checked_family(family: Any) -> Family:
    if not isinstance(family, Family | None):
        raise TypeError(f"family must be an instance such as mixture.Normal(), got {family!r}")
    return family or Product()


def table_for(data: Any, family: Family, groups: Any = None, as_is: Any = ()) -> Table:
    """The data, unless they show signs of a misread file."""
    if not isinstance(as_is, list | tuple | set) and as_is is not True:
        as_is = () if as_is is False or as_is is None else [as_is]

    def reading(name: Hashable) -> str:
        if family.takes_labels(name) or is_named(groups, name):
            return "labels"
        return "as is" if as_is is True or name in as_is else "any"

    table = read(data, reading)
    doubted = [x for x in table.columns if reading(x) == "any" and not table.is_censored(x)]
    refuse_a_misread_file(data, table, doubted)
    table = with_groups(table, groups, as_is)
    for name in () if as_is is True else as_is:
        check_column(name, table)
    return table


def fit(
    key: Array,
    data: Any,
    prior: Any = None,
    family: Any = None,
    *,
    groups: Any = None,
    group_concentration: float | None = None,
    as_is: Any = (),
    chains: int = 4,
    warmup: int = 500,
    draws: int = 1000,
    progress: bool = True,
) -> Result:
    """Estimate a density and its clusters, by exact MCMC for a mixture of unknown size.

    Args:
        key: A JAX random key.
        data: An array, a table, a dict of columns or a list of dicts, with a row for each item; or
            `Censored` values, alone or in a dict. Missing cells are integrated out.
        prior: A process, whose parameters are fixed; or a process's class, whose parameters are
            learned. The default is `DirichletProcess`. To count groups, pass `FiniteProcess`.
        family: A likelihood with its base. By default each column gets the model that its values
            call for, which the result's `summary()` names.
        groups: A column's name, or a label for each row. Each group then has weights of its own
            over one set of clusters, from a Dirichlet process around the measure of `prior`.
        group_concentration: That of those processes. By default it is learned.
        as_is: The names of columns whose cells are meant as they are, or True for all. In others,
            a sign of a misread file is an error, and text that spells numbers or dates is cast.
        chains: The number of Markov chains. They run side by side, over the CPU's cores and the
            devices. To choose devices, commit the key to them, or set a mesh or a default device.
        warmup: The steps that each chain drops.
        draws: The steps that each chain keeps.
        progress: Whether to show a bar, if there is a terminal or a notebook.

    Returns:
        The posterior. A `MixingWarning` says if the chains need to be longer. After Ctrl-C, the
        `KeyboardInterrupt` has the draws so far as its `result`, or None if there are none.

    Example:
        >>> import jax, jaxbnp as bnp, numpy as np
        >>> noise = np.random.default_rng(0).normal(size=90)
        >>> result = bnp.mixture.fit(jax.random.key(0), np.repeat([0, 0, 20], 30) + noise)
        >>> np.bincount(result.labels).tolist()
        [60, 30]
    """
    if is_traced(key, data, prior):
        raise TypeError("fit cannot run under jit or vmap; mixture.Gibbs can")
    if isinstance(key, type):
        raise TypeError("mixture.fit takes a key first; for counts of species, use jaxbnp.fit")
    check_key(key)
    sizes = as_count("chains", chains), as_count("warmup", warmup, 0), as_count("draws", draws)
    check_group_concentration(groups, group_concentration)
    run, theta = None, group_concentration and float(group_concentration)
    with keeping_the_draws(Result, lambda: run):
        family = _checked_family(family)
        table = table_for(data, family, groups, as_is)
        prior = DirichletProcess if prior is None else prior
        devices = own_devices(key)
        with on_the_host(), jax.default_device(devices[0]):
            originals = (model := family.model(table)).originals(table)
            if len(distinct := np.unique(originals)) < len(table):
                model = family.model(table[distinct])
        with model.precision(), jax.default_device(devices[0]):
            plan = isinstance(prior, type), *sizes, theta
            run = Run(model, table, originals, _first_prior(prior), devices, *plan)
        return finished(Result, run, key, progress)


def load(path: Any, family: Any = None) -> Result:
    """Open a fit that `Result.save` wrote, in this release or an earlier one. It runs no code.

    Args:
        path: The file.
        family: Only for a `Custom` family, whose functions a file cannot hold: that family.

    Returns:
        The fit, which gives the answers that it gave, and can be extended.

    Example:
        >>> import jax, jaxbnp as bnp, numpy as np
        >>> noise = np.random.default_rng(0).normal(size=90)
        >>> bnp.mixture.fit(jax.random.key(0), np.repeat([0, 0, 20], 30) + noise).save("fit.bnp")
        >>> bnp.mixture.load("fit.bnp")
        <DirichletProcess mixture of 90 rows: 4 chains of 1,000 draws>
    """
    model, table, process, sampled = saving.read(path, family)
    return Result(model, table, process, *sampled)
