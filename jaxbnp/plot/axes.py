"""Where a picture goes."""

try:
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("figures need Matplotlib; to get it, run: pip install matplotlib") from error


def current_unless(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.gca()
