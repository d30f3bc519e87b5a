"""Noticing counts from which the rarest species were removed."""

import numpy as np

from jaxbnp.inference.abundances import Wider, posterior
from jaxbnp.inference.spectrum import Spectrum

_A_FEW, _MANY, _UNLIKELY = 3, 10, 0.005


def require_rare_species(counts: np.ndarray) -> None:
    """Refuse a spectrum that begins with a cliff, unless the commoner species foretell one."""
    from scipy.special import pdtr  # Deferred: SciPy is slow to import.

    sizes, species = np.unique(counts, return_counts=True)
    rarer = np.cumsum(species) - species
    # A few may be left, as when several samples were filtered together.
    place = np.flatnonzero(5 * rarer <= species)[-1]
    least, found = int(sizes[place]), rarer[place]
    # In any community, j! times the mean number seen j times is log-convex (Chao 1984). Without
    # that bound, the rarest of some evenly common species would look like a cliff too.
    bound = least * species[place] ** 2 / ((least + 1) * (species[sizes == least + 1].sum() + 1))
    is_steep = bound >= _A_FEW + found and species[place] >= min(_A_FEW + least, _MANY)
    if least == 1 or len(sizes) - place < _A_FEW or not is_steep:
        return
    spectrum = Spectrum.of(counts[counts >= least])
    below = spectrum.chances[:, spectrum.starts < least].sum(axis=1)
    means = posterior(Wider(), spectrum, least).masses @ below
    # The higher the cliff's place, the more places there were at which to find one by chance.
    is_unlikely = pdtr(found, means).mean() < _UNLIKELY / (least - 1)
    if is_unlikely and (expected := np.median(means)) > _MANY + 3 * found:
        rare = "singletons" if least == 2 else f"singletons or other counts below {least}"
        raise ValueError(
            f"counts has {found or 'no'} {rare}, where the other species imply about "
            f"{expected:,.0f}. They seem to have been removed, as sequencing pipelines do. A fit "
            "and its forecasts rest on the rarest species, so pass the counts before that filter"
        )
