"""The site's settings. The API's pages are made here, from each module's exports."""

import importlib
import inspect
import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging

import jaxbnp

project = html_title = "jaxbnp"
release = jaxbnp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
html_theme, html_math_renderer = "furo", "mathml"
html_static_path, html_css_files = ["static"], ["site.css"]
html_show_copyright = html_show_sourcelink = False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, highlight_language = "code", "none"
copybutton_exclude = ".gp, .go"
autodoc_typehints, autodoc_member_order = "none", "bysource"
toc_object_entries_show_parents = "hide"

# Each page's title, and its exports under their headings.
PAGES = {
    "jaxbnp": (
        "Priors and their draws",
        {
            "Choose a prior": "DirichletProcess PitmanYorProcess FiniteProcess StableProcess "
            "NormalizedInverseGaussianProcess NormalizedGeneralizedGammaProcess calibrate",
            "Draw from it": "Process RandomMeasure Weights",
            "Choose how atoms are drawn": "FergusonKlass StickBreaking OrderedQuantiles "
            "StableSeries RankedProduct Method TruncationWarning",
            "Learn from ties and counts": "Posterior fit Fit counts_from_frequencies",
        },
    ),
    "jaxbnp.bootstrap": ("The Bayesian bootstrap", {"": "mean quantile apply minimize survival"}),
    "jaxbnp.simulate": ("Long simulations", {"": "summarize values load Summary SavedRun"}),
    "jaxbnp.mixture": (
        "Mixtures",
        {
            "Fit a table, and ask it": "fit Result Given load MixingWarning",
            "Say what a cluster is": "Normal Poisson Categorical LinearRegression Product Custom "
            "Censored",
            "Run the kernel yourself": "Gibbs State GroupedState Info",
        },
    ),
    "jaxbnp.numpyro": (
        "In NumPyro",
        {
            "Exact clusters": "clustered ClusterGibbs log_likelihood joint",
            "For NUTS and SVI": "measure weights transitions",
        },
    ),
    "jaxbnp.sklearn": ("In scikit-learn", {"": "Mixture"}),
    "jaxbnp.plot": (
        "Pictures",
        {
            "Of a prior, or of counts": "paths cdf_band num_clusters discovery_curve",
            "Of a mixture": "density clusters conditional group_densities cluster_count "
            "co_clustering traces",
        },
    ),
    "jaxbnp.distributions": ("TFP distributions", {}),
    "jaxbnp.bijectors": ("TFP bijectors", {}),
    "jaxbnp.variates": ("Random variables", {}),
    "jaxbnp.special": ("Special functions", {}),
}
# The architecture page covers these, which serve those who extend the library.
FOR_EXTENDING = (
    "base_measure, build, checked_method, construction, constructions, domains, draw_labels, "
    "draw_log_masses, fixed_atoms, from_observations, held, masked_parameters, "
    "model, on_a_line, partition_law, parts, tree_flatten_with_keys, tree_unflatten, unseen, "
    "unseen_constructions, warped, with_parameters"
)
# These lead their class's entry. The rest follow in the order of the source.
FIRST = {"Process": "sample sample_cdf sample_weights sample_observations condition posterior"}
# Calls return these, and users do not build them.
RETURNED = "Result", "Given"


def exports(module):
    found = {name: getattr(module, name) for name in module.__all__}
    return {name: export for name, export in found.items() if callable(export)}


def is_ours(member):
    """TFP copies its own methods into each subclass."""
    inner = getattr(member, "fget", None) or getattr(member, "func", None) or member
    return hasattr(member, "__get__") and getattr(inner, "__module__", "").startswith("jaxbnp")


def own_members(kind, name):
    """Public, documented, ours, and not shown under another export."""
    shown_elsewhere = {"Process", "Weights", "Method"} - {name}
    others = [base for base in kind.__mro__ if base.__name__ in shown_elsewhere]
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxbnp")]
    return [
        label
        for label in dict.fromkeys(label for base in ours for label in vars(base))
        if not label.startswith("_")
        and label not in FOR_EXTENDING.split(", ")
        and label not in getattr(kind, "_fields", ())
        and not any(hasattr(other, label) for other in others)
        and is_ours(inspect.getattr_static(kind, label))
    ]


def entry(name, export):
    if not export.__doc__ or export.__doc__.startswith(f"{name}("):
        logging.getLogger(__name__).warning("the export %s has no docstring", name)
    if not inspect.isclass(export):
        return f".. autofunction:: {name}\n"
    first = FIRST.get(name, "").split()
    members = ", ".join(label for label in own_members(export, name) if label not in first)
    inherits = issubclass(export, jaxbnp.Process) and export is not jaxbnp.Process
    options = f"   :members: {members}\n" * bool(members)
    return (
        f".. autoclass:: {name}{'()' * (name in RETURNED)}\n{options}"
        + "".join(f"\n   .. automethod:: {label}\n" for label in first)
        + "\n   It has every call of :class:`Process`.\n" * inherits
    )


def write_api_pages(app):
    folder = Path(app.srcdir) / "api"
    shutil.rmtree(folder, ignore_errors=True)  # A stale page would hide that PAGES lacks it.
    folder.mkdir()
    for name, (title, sections) in PAGES.items():
        left = exports(importlib.import_module(name))
        parts = [f"{title}\n{'=' * len(title)}\n\n``{name}``\n\n.. automodule:: {name}\n"]
        for heading, names in (sections or {"": " ".join(left)}).items():
            parts.append(f"{heading}\n{'-' * len(heading)}\n")
            parts += [entry(own, left.pop(own)) for own in names.split()]
        if left:
            logging.getLogger(__name__).warning("%s have no place on their page", list(left))
        (folder / f"{name}.rst").write_text("\n".join(parts))


def keep_bars(app, what, name, export, options, lines):
    """In a docstring, |x| is a size and not a substitution."""
    lines[:] = [line if ">>>" in line else line.replace("|", r"\|") for line in lines]


def without_a_constructor(app, what, name, export, options, lines):
    """Of its fields, only `traces` is for users."""
    if what == "class" and name.rpartition(".")[2] in RETURNED:
        text = re.sub(r"^:param (?!traces).*\n( +.*\n)*", "", "\n".join(lines), flags=re.MULTILINE)
        lines[:] = text.replace(":param traces:", ":ivar traces:").splitlines()


def as_mathml(display):
    """Browsers typeset MathML themselves, so the site needs no script and no network."""

    def visit(translator, node):
        spaced = node.astext().replace(r"\sim", r"\;∼\;").replace(r"\log ", r"\,\log\,")
        markup = convert(spaced, display=display)
        translator.body.append(
            f'<div class="math">{markup}</div>' if display == "block" else markup
        )
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.connect("builder-inited", write_api_pages)
    app.connect("autodoc-process-docstring", keep_bars)
    app.connect("autodoc-process-docstring", without_a_constructor, priority=900)
    app.add_html_math_renderer("mathml", as_mathml("inline"), as_mathml("block"))
