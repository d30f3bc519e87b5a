"""Choosing between a sampler's kernel at a call's own size, and one that other calls share.

The choice changes only the time, and never the draws.
"""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import jax
from jax import Array

from jaxbnp._support.checks import Shape
from jaxbnp._support.padding import bucket
from jaxbnp._xla.generators import FREE_COLUMNS
from jaxbnp._xla.reuse import (
    Padding,
    can_pad,
    has_outgrown_padding,
    is_worth_drafting,
    is_worth_padding,
)
from jaxbnp.methods import Method
from jaxbnp.processes import draws, sequences
from jaxbnp.processes.batching import Extent, paths_in_a_block
from jaxbnp.processes.frames import Frame, shared_frame
from jaxbnp.processes.law import Law, look_up
from jaxbnp.processes.plan import Plan
from jaxbnp.variates.gamma import TABULATED_FROM

# What a cell or an observation costs, in atoms.
_SLOW = 4
_USE_THE_BASE = draws.weights_and_atoms, draws.cdf_by_atoms, sequences.observations
# These pool the fixed atoms by cell, so padding those costs next to nothing.
_POOLING, _LEAST_POOLED = (draws.masses, draws.exact_cdf), 2**12


def _atoms(method: Method | None) -> int:
    return 0 if method is None else method.size


def _fixed_slots(kernel: Any, law: Law) -> int:
    return 0 if kernel in _POOLING else draws.num_fixed(law)


def plan_for(
    kernel: Any,
    law: Law,
    key: Array,
    shape: Shape,
    method: Method | None,
    columns: int,
    held: int,
    inputs: Any,
) -> Plan:
    """Beside the method's atoms, a path takes `columns`. Its result has `held` numbers."""
    # Padding must not change the blocks, since each has its own stream.
    slots = _atoms(method) + bucket(columns) + bucket(_fixed_slots(kernel, law))
    leading = shape + law.batch_shape
    exact = Plan(kernel, law, key, leading, Extent(leading, paths_in_a_block(law, slots, method)))
    family = kernel, method, jax.tree.structure(law), law.dtype, law.batch_shape
    call = family, leading, columns, draws.num_fixed(law)
    if has_outgrown_padding(call) or not can_pad(
        (law, key, inputs), bucket(math.prod(leading)) * held
    ):
        return exact
    return _shared(exact, method, columns, family, call)


def _shared(
    exact: Plan, method: Method | None, columns: int, family: Hashable, call: Hashable
) -> Plan:
    """Or `exact` itself, once this call has lost too much time by sharing its family's kernel."""
    kernel, law, leading = exact.kernel, exact.law, exact.leading
    is_steady = kernel not in _USE_THE_BASE or law.base_measure.adapter.has_steady_draws()

    def work(frame: Frame) -> int:
        slots = _atoms(method) + _SLOW * (frame.columns + frame.fixed)
        return frame.paths * slots * max(law.base_measure.atom.size, 1)

    needed = Frame(math.prod(leading), columns, _fixed_slots(kernel, law))
    least = Frame(exact.least_rows, bucket(columns), bucket(needed.fixed))
    frame = shared_frame(family, least, _largest(exact, method, least, is_steady), work)
    shared = exact.with_rows(frame.paths)
    spent = work(frame._replace(paths=shared.paths_drawn))
    waste = spent * (1 + is_worth_drafting((family, frame), 0)) - work(needed)
    if not is_worth_padding(call, waste, is_steady):
        return exact
    return replace(
        shared,
        law=law.with_padding(Padding(True, frame.fixed or _LEAST_POOLED)),
        padding=Padding(True, frame.columns),
        is_draft=is_worth_drafting((family, frame), spent),
    )


def _largest(exact: Plan, method: Method | None, least: Frame, is_steady: bool) -> Frame:
    """Of the frames that give the same draws as the least."""
    if method is None and exact.kernel not in _POOLING:
        return least  # The draws of a sequence depend on its padded sizes.
    has_gammas = method is not None and look_up(exact.law.constructions, method).has_gamma_atoms
    untabulated = TABULATED_FROM // 2 // (bucket(_atoms(method)) if has_gammas else 1)
    paths = min(exact.extent.limit, untabulated) if is_steady and exact.can_add_paths else 0
    return Frame(max(paths, least.paths), *(n and max(n, FREE_COLUMNS) for n in least[1:]))
