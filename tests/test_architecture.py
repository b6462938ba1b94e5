import ast
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import bayes_misalign as bm
from bayes_misalign.cli.main import app
from bayes_misalign.core.errors import LIMITS

PACKAGE, DOCS = Path(bm.__file__).parent, Path(__file__).parents[1] / "docs"
# The folders, in the order of the manual's table.
ORDER = [
    name.replace("/", ".")
    for line in (DOCS / "architecture.md")
    .read_text()
    .partition("## Folders")[2]
    .partition("\n## ")[0]
    .splitlines()
    for name in re.findall(r"`([a-z/]+)`", line.partition(" | ")[0])
    if line.startswith("| ")
]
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
    return ORDER.index(module.partition(".")[0])


def test_imports_point_up_the_layout_only():
    assert {layer(module) for module in MODULES} == set(range(len(ORDER)))
    for module, path in MODULES.items():
        assert [name for name in own_imports(path) if layer(name) > layer(module)] == [], module
        roots = {name if name == "bayes_misalign" else name.split(".")[0] + "." for name in imports_of(path)}
        # The bare package reaches every layer, so only the last few may import it.
        assert "bayes_misalign" not in roots or module.startswith(("validation", "replication", "cli")), (
            module
        )
        assert not roots & {"pymc.", "pytensor."} or module.startswith("bayesian"), module


def test_no_modules_import_each_other():
    order = graphlib.TopologicalSorter({module: own_imports(path) for module, path in MODULES.items()})
    assert set(order.static_order()) == set(MODULES)


def test_no_private_name_is_imported():
    for module, path in MODULES.items():
        parts = [part for name in imports_of(path) for part in name.split(".")]
        assert [part for part in parts if part.startswith("_") and not part.endswith("__")] == [], module


def test_the_arithmetic_is_not_given_the_study():
    # Choosing a method's rows, its clusters and its first regression is all that may see one.
    set_up = {"regression", "error_models", "calibration", "field_fit", "efficient"}
    takers = {
        module.partition(".")[2]
        for module, path in MODULES.items()
        if module.startswith("inference") and "bayes_misalign.study.study.Study" in imports_of(path)
    }
    assert takers == set_up


def test_only_the_field_sees_its_blocks_and_solvers():
    hidden = {"blocks", "kriger", "krigers", "exact_kriger", "solver", "lasting", "fits"}
    for module, path in MODULES.items():
        if module.startswith("field"):
            continue
        inner = ("field.solvers", "field.blocks", "field.common")
        assert [name for name in own_imports(path) if name.startswith(inner)] == [], module
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Attribute)]
        seen = [ast.unparse(node) for node in nodes if node.attr in hidden]
        assert [text for text in seen if re.search(r"(field|stations|domain)\.\w+$", text)] == [], module


def test_only_the_command_imports_the_replication():
    users = [m for m, path in MODULES.items() if any(n.startswith("replication") for n in own_imports(path))]
    assert {module.partition(".")[0] for module in users} == {"replication", "cli"}


def test_the_source_stays_small():
    nodes = [node for path in MODULES.values() for node in ast.walk(ast.parse(path.read_text()))]
    warning = [
        node for node in nodes if isinstance(node, ast.Call) and re.search(r"\bwarn$", ast.unparse(node.func))
    ]
    assert sum(isinstance(node, ast.stmt) for node in nodes) <= 25_600
    assert len(warning) <= 90
    assert len(MODULES) <= 200 and max(module.count(".") for module in MODULES) <= 2


def test_the_commands_help_needs_no_numpy():
    code = "import sys, bayes_misalign.cli.main; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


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
