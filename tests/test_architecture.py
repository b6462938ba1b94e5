import ast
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
    "field",
    "study",
    "estimate",
    "frequentist",
    "bayesian",
    "reporting",
    "experiments",
    "cli",
]
SOURCES = [path for path in sorted(PACKAGE.rglob("*.py")) if path.parent != PACKAGE or path.stem in ORDER]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_up_the_layout_only():
    assert {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in SOURCES} == set(ORDER)
    for path in SOURCES:
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports_of(path):
            if name[0] == "bayes_misalign":
                # The bare package reaches every layer, so only the last two may import it.
                target = name[1] if len(name) > 1 else "experiments"
                assert ORDER.index(target) <= ORDER.index(layer), f"{path} imports {'.'.join(name)}"
            assert name[0] not in ("pymc", "pytensor") or layer == "bayesian", f"{path} imports {name[0]}"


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
