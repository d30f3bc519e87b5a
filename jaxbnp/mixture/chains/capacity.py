"""How many slots a chain has for its clusters, and whether they fit in memory."""

from dataclasses import dataclass

from jaxbnp._support.memory import device_memory, require_bytes
from jaxbnp.mixture.chains.keeping import FEWEST_KEPT
from jaxbnp.mixture.chains.segments import SPARE_SLOTS
from jaxbnp.mixture.encoding.model import Model
from jaxbnp.tables.table import Table

REMEDY = (
    'use Normal(covariance="diagonal") or "shared", fewer columns or categories, fewer rows, or a '
    "prior that favours fewer clusters"
)


@dataclass(frozen=True)
class Capacities:
    """Each compiles anew, so they grow in long strides."""

    model: Model
    table: Table
    workers: int
    devices: int

    def _remedy(self, atom_bytes: float) -> str:
        for name, levels in self.model.levels.items():
            if 8 * len(levels) > atom_bytes / 3:
                return f"column {name!r} has {len(levels):,} levels, so merge rare ones or drop it"
        return REMEDY

    def holding(self, clusters: int) -> int:
        n = len(self.table)
        capacity = min(32 if n < 1000 else 64, -(-(n + SPARE_SLOTS) // 8) * 8)
        while capacity < clusters + SPARE_SLOTS:
            capacity *= 2 if capacity < 64 else 4
        working, atom = self.model.working_bytes(n, capacity)
        working += 64 * capacity * len(self.table.group_names)
        needed = working * self.workers + FEWEST_KEPT * capacity * atom
        what = f"a fit of {n:,} rows with slots for {capacity:,} clusters"
        require_bytes(needed, device_memory(self.devices), what, self._remedy(atom))
        return capacity

    def state_bytes(self, capacity: int) -> float:
        """Of a state's atoms and base."""
        return (
            capacity * self.model.working_bytes(len(self.table), capacity)[1]
            + self.model.base_bytes
        )
