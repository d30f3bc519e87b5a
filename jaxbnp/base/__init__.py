"""The base measure H: one interface, `Base`, and an adapter for each kind of source."""

from jaxbnp.base.interface import Base
from jaxbnp.base.plain import Uniform

__all__ = ["Base", "Uniform"]
