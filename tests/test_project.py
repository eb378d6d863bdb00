"""The shape of the project: which package may import which, and docs that keep up with the code."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer

import checkers
from agent.cli import app
from agent.reference import settings_reference
from checkers import discovery
from server_stub.cli.program import program

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]
MAY_IMPORT = {
    "protocol": set(),
    "checkers": {"protocol"},
    "agent": {"checkers", "protocol"},
    "server_stub": {"protocol"},
}


def imported_by(package):
    for file in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module.partition(".")[0]


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_go_one_way(package):
    ours = {*MAY_IMPORT, "tests", "benchmarks"} - {package}
    assert ours.intersection(imported_by(package)) == MAY_IMPORT[package]


def test_starting_the_agent_and_loading_every_checker_imports_nothing_heavy():
    script = """
import sys, agent.cli
from checkers import discovery
for claims in discovery.installed().values():
    discovery.load(claims)
print(*sys.modules)"""
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert {"docker", "requests", "tenacity", "rich", "fastapi", "sqlalchemy"}.isdisjoint(loaded)


def test_the_settings_reference_is_current():
    assert (ROOT / "docs/settings.md").read_text().endswith(settings_reference()), "run `make docs`"


@pytest.mark.parametrize("name", discovery.installed())
def test_each_checker_has_a_page_that_names_its_settings(name):
    page = (ROOT / f"docs/checkers/{name}.md").read_text()
    for key, field in discovery.settings_model(
        discovery.load(discovery.installed()[name])
    ).model_fields.items():
        assert field.description
        assert re.search(rf"\b{field.alias or key}\b", page), key


def spellings(command, path=""):
    for parameter in command.params:
        yield from (flag for flag in parameter.opts if flag.startswith("--"))
    for name, below in getattr(command, "commands", {}).items():
        yield f"{path} {name}".strip()
        yield from spellings(below, f"{path} {name}".strip())


@pytest.mark.parametrize("cli", [app, program])
def test_the_docs_name_every_command_and_flag(cli):
    manual = "".join(page.read_text() for page in PAGES)
    assert [word for word in spellings(typer.main.get_command(cli)) if word not in manual] == []


def test_the_docs_name_the_python_interface():
    page = (ROOT / "docs/writing-a-checker.md").read_text()
    assert [name for name in checkers.__all__ if f"`{name}`" not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (file or page.name)
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
