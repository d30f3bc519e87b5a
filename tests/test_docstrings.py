import doctest
import inspect
import re
from functools import cached_property

import jax
import pytest
from matplotlib import pyplot

import jaxbnp as bnp

pytestmark = pytest.mark.usefixtures("quick_compilation", "few_moves")

MODULES = (
    "special",
    "variates",
    "simulate",
    "bijectors",
    "distributions",
    "mixture",
    "numpyro",
    "plot",
    "sklearn",
)
EXPORTS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (bnp, *(getattr(bnp, name) for name in MODULES))
    for name in module.__all__
    if callable(getattr(module, name))
}
SLOW = [name for name, x in EXPORTS.items() if re.search(r"Gibbs|mixture\.fit|Mixture", x.__doc__)]


def check_arguments(label, function, text):
    for name in inspect.signature(function).parameters:
        if name not in ("self", "cls") and not name.startswith("_"):
            assert f"{name}:" in text, f"{label} does not explain {name}"


def own_members(kind):
    """Those that are public and defined here, rather than in TFP or Python."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxbnp")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    members = {name: getattr(kind, name) for name in names}
    return {
        name: member
        for name, member in members.items()
        if isinstance(member, property) or getattr(member, "__module__", "").startswith("jaxbnp")
    }


@pytest.mark.slow_after(12)
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in EXPORTS]
)
@pytest.mark.usefixtures("library_broadcasting")
def test_an_export_explains_itself_and_its_example_runs(name, tmp_path, monkeypatch):
    export, text = EXPORTS[name], inspect.getdoc(EXPORTS[name])
    if inspect.isfunction(export):
        assert "Returns:" in text
        check_arguments(name, export, text)
    else:
        assert "Args:" in text
        for label, member in own_members(export).items():
            assert inspect.getdoc(member), f"{name}.{label} has no docstring"
            if inspect.isroutine(member) and not isinstance(member, cached_property):
                assert "Returns:" in inspect.getdoc(member), f"{name}.{label}"
                check_arguments(f"{name}.{label}", member, inspect.getdoc(member))
    monkeypatch.chdir(tmp_path)
    # A whole fit takes longer to run without optimisation than to compile with it.
    jax.config.update("jax_disable_most_optimizations", "mixture.fit" not in text)
    with jax.enable_x64(False):
        example = doctest.DocTestParser().get_doctest(export.__doc__, {}, name, None, None)
        failed, attempted = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert attempted
    assert not failed


def test_no_submodule_hides_a_function_of_its_name():
    modules = (getattr(bnp, name) for name in MODULES)
    assert all(callable(getattr(module, name)) for module in modules for name in module.__all__)
