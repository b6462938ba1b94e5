import ast
import graphlib
import inspect
from pathlib import Path

import pytest
import typer

import bayes_misalign as bm
from bayes_misalign.cli.main import app
from bayes_misalign.core.limits import LIMITS

PACKAGE, DOCS = Path(bm.__file__).parent, Path(__file__).parents[1] / "docs"
ORDER = [
    "core",
    "data",
    "data.grids",
    "field",
    "readings",
    "study",
    "estimate",
    "two_step",
    "efficient",
    "moments",
    "bayesian",
]
ORDER += ["bayesian.builders", "bayesian.quasi", "bayesian.posterior", "reporting", "experiments", "cli"]
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in sorted(PACKAGE.rglob("*.py"))
    if path.parent != PACKAGE
}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def own_imports(path):
    """The modules of ours that a file imports."""
    names = [name.partition(".")[2] for name in imports_of(path) if name.startswith("bayes_misalign.")]
    return {name if name in MODULES else name.rpartition(".")[0] for name in names}


def layer(module):
    return ORDER.index(module.rpartition(".")[0])


def test_imports_point_up_the_layout_only():
    assert {layer(module) for module in MODULES} == set(range(len(ORDER)))
    for module, path in MODULES.items():
        assert [name for name in own_imports(path) if layer(name) > layer(module)] == [], module
        roots = {name if name == "bayes_misalign" else name.split(".")[0] + "." for name in imports_of(path)}
        # The bare package reaches every layer, so only the last two may import it.
        assert "bayes_misalign" not in roots or module.startswith(("experiments", "cli")), module
        assert not roots & {"pymc.", "pytensor."} or module.startswith("bayesian"), module


def test_no_modules_import_each_other():
    order = graphlib.TopologicalSorter({module: own_imports(path) for module, path in MODULES.items()})
    assert set(order.static_order()) == set(MODULES)


def test_no_private_name_is_imported():
    for module, path in MODULES.items():
        parts = [part for name in imports_of(path) for part in name.split(".")]
        assert [part for part in parts if part.startswith("_") and not part.endswith("__")] == [], module


def test_the_arithmetic_is_not_given_the_study():
    # Beside the methods' own functions: choosing their rows, their clusters and their first regression.
    set_up = {"two_step.families", "two_step.error_model", "two_step.stage", "two_step.field_fit"}
    set_up |= {"moments.choice", "moments.chain"}
    methods = {getattr(bm, name).__module__.partition(".")[2] for name in bm.__all__ if name != "__version__"}
    takers = {
        module
        for module, path in MODULES.items()
        if module.startswith(("two_step", "moments"))
        and "bayes_misalign.study.study.Study" in imports_of(path)
    }
    assert takers - methods == set_up


def test_type_checkers_see_the_names_that_load_lazily():
    assert {name.rpartition(".")[2] for name in imports_of(PACKAGE / "__init__.py")} >= set(bm.__all__)


@pytest.mark.parametrize("name", bm.__all__)
def test_public_names_are_documented(name):
    assert inspect.getdoc(getattr(bm, name))
    assert f"`{name}" in (DOCS / "python.md").read_text()


def test_every_flag_and_limit_is_in_the_manual():
    manual = (DOCS / "command.md").read_text()
    flags = [
        flag
        for command in typer.main.get_command(app).commands.values()
        for option in command.params
        for flag in option.opts
    ]
    assert [flag for flag in flags if flag.startswith("--") and f"`{flag}" not in manual] == []
    rows = (DOCS / "inputs.md").read_text().lower()
    assert [what for what, limit in LIMITS.items() if f"| {what} | {limit:,} |".lower() not in rows] == []
