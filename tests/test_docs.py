import re
from pathlib import Path

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache
from matplotlib import pyplot

from docs.redraw import examples

pytestmark = pytest.mark.usefixtures("quick_compilation", "library_broadcasting")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
QUICK = ("architecture", "long-runs")
WITH_EVERY_MOVE = ("README", "density")


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem not in QUICK))
        for page in PAGES
        if examples(page)
    ],
)
def test_examples_run_and_print_what_they_claim(page, tmp_path, monkeypatch, capsys, request):
    if page.stem not in WITH_EVERY_MOVE:
        request.getfixturevalue("few_moves")
    monkeypatch.chdir(tmp_path)
    code = examples(page)
    # A whole fit takes longer to run without optimisation than to compile with it.
    jax.config.update("jax_disable_most_optimizations", "mixture.fit" not in code)
    with jax.enable_x64(False):
        exec(code, {})
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    pyplot.close("all")
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", code)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
