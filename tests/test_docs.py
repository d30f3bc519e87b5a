import re
from pathlib import Path

import jax
import pytest

import jaxbnp as bnp

pytestmark = pytest.mark.usefixtures("quick_compilation")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = ("mcmc", "mixtures")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in SLOW))
        for page in PAGES
        if examples(page)
    ],
)
def test_examples_run_and_print_what_they_claim(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(examples(page))
    with jax.enable_x64(False):
        exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", code)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_api_page_names_every_export():
    text = (ROOT / "docs" / "api.md").read_text()
    modules = (
        bnp,
        bnp.special,
        bnp.variates,
        bnp.simulate,
        bnp.bijectors,
        bnp.distributions,
        bnp.mixture,
        bnp.numpyro,
        bnp.plot,
        bnp.sklearn,
    )
    # A new submodule can hide a function of the same name.
    assert all(callable(getattr(m, name)) for m in modules[1:] for name in m.__all__)
    assert not [name for module in modules for name in module.__all__ if name not in text]
