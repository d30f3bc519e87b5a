"""The base measure H: one interface, `Base`, and an adapter for each kind of source."""

from jaxbnp.base.interface import Base

__all__ = ["Base"]
