"""The shape of the project: which package may import which, and docs that keep up with the code."""

import ast
import re
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest
import typer
from pydantic import BaseModel

import checkers
from agent.commands import arguments
from agent.config.reference import settings_reference
from checkers import discovery
from protocol import report
from server_stub.cli.program import program

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]
MAY_IMPORT = {
    "protocol": set(),
    "checkers": {"protocol"},
    "agent": {"checkers", "protocol"},
    "server_stub": {"protocol"},
}
# A part may import only from the rows below its own.
LAYERS = {
    "agent": [
        "__main__ __init__",
        "cli",
        "commands",
        "job",
        "checking delivery output",
        "config",
        "host errors",
    ],
    "checkers": [
        "apt composer distro dnf docker flatpak npm pacman python restart runtimes snap wordpress zypper",
        "__init__ discovery executable http",
        "toolkit",
        "base",
        "settings",
    ],
    "server_stub": [
        "__main__ __init__",
        "cli",
        "app",
        "ingest",
        "web",
        "alerts exports upkeep",
        "queries",
        "findings notify",
        "fleet",
        "feeds",
        "receiver ecosystems",
        "store",
        "children clock portions problems",
    ],
}


def imports_of(file):
    """Dotted names, down to the one that is imported."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def imported_by(package):
    return {name[0] for file in (ROOT / package).rglob("*.py") for name in imports_of(file)}


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_go_one_way(package):
    ours = {*MAY_IMPORT, "tests", "benchmarks"} - {package}
    assert ours.intersection(imported_by(package)) == MAY_IMPORT[package]


@pytest.mark.parametrize("package", LAYERS)
def test_imports_go_down_between_a_packages_folders(package):
    depth = {part: number for number, row in enumerate(LAYERS[package]) for part in row.split()}
    upward = []
    for file in (ROOT / package).rglob("*.py"):
        own = file.relative_to(ROOT / package).parts[0].removesuffix(".py")
        assert own in depth, f"give {package}/{own} a row in LAYERS"
        parts = {name[1] for name in imports_of(file) if name[0] == package and name[1:]}
        parts = {part if part in depth else "__init__" for part in parts} - {own}
        upward += [f"{file} imports {part}" for part in parts if depth[part] <= depth[own]]
    assert upward == []


@pytest.mark.parametrize("name", discovery.installed())
def test_each_checker_has_the_same_files(name):
    folder = ROOT / "checkers" / name
    assert (folder / "check.py").exists() and (folder / "hint.py").exists()


@pytest.mark.parametrize("name", discovery.installed())
def test_each_checker_is_built_on_the_offered_interface(name):
    checker = discovery.load(discovery.installed()[name])
    assert {base.__name__ for base in checker.__bases__} <= set(checkers.__all__)
    if issubclass(checker, checkers.HintFromCheck):
        assert "check" not in vars(checker), "write check_with_hint, as docs/writing-a-checker.md says"


def test_the_first_releases_http_names_still_import():
    from checkers.http import (  # noqa: F401  # noqa: F401
        MAX_BYTES,
        Http,
        HttpError,
        Response,
        TlsError,
        Unreachable,
        explain,
        host_of,
        origin_of,
        read_body,
        retry_after,
        trusted_cas,
    )

    assert host_of("https://example.org/a") == "example.org"


def test_starting_the_agent_and_loading_every_checker_imports_nothing_heavy():
    script = """
import sys, agent.commands.program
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


def test_the_docs_name_every_command_and_flag():
    manual = "".join(page.read_text() for page in PAGES)
    words = [word for one in (arguments.program, program) for word in spellings(typer.main.get_command(one))]
    assert {"setup", "--dry-run", "token create", "--forget-after"} <= set(words)
    assert [word for word in words if word not in manual] == []


# The table of docs/api.md that describes each model. A small model has one cell in its parent's table.
FIELD_TABLES = {"AutomaticUpdates": "Checker", "CheckerResult": "Checker", "System": "Report"}


def models_in(annotation):
    if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, BaseModel):
        yield annotation
        parts = [field.annotation for field in annotation.model_fields.values()]
    else:
        parts = get_args(annotation)
    for part in parts:
        yield from models_in(part)


@pytest.mark.parametrize("name", sorted({model.__name__ for model in models_in(report.Report)}))
def test_the_api_page_has_every_field_of_a_report(name):
    fields = set(getattr(report, name).model_fields)
    if name == "IgnoredUpdate":
        name, fields = "CheckerResult", fields - set(report.Update.model_fields)
    page = (ROOT / "docs/api.md").read_text()
    table = re.search(rf"^\| {FIELD_TABLES.get(name, name)} \| Required .*?\n\n", page, re.M | re.S)[0]
    assert fields - set(re.findall(r"`(\w+)`", table)) == set()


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_projects_paths_in_the_docs_exist(page):
    """A path that starts with a folder of the project, or the name of a source file anywhere in it."""
    folders = "|".join([*MAY_IMPORT, "benchmarks", "docs", "packaging", "scripts", "systemd", "tests"])
    text = page.read_text()
    paths = re.findall(rf"(?<![\w/.~$-])(?:{folders})/[\w/.*-]*", text)
    missing = [path for path in paths if not any(ROOT.glob(path.replace("NAME", "*").rstrip("./")))]
    if page.name != "writing-a-checker.md":  # which names the reader's own files
        sources = [file for package in MAY_IMPORT for file in (ROOT / package).rglob("*")]
        named = re.findall(r"`([\w/]+\.py)`", text)
        missing += [name for name in {*named} - {*paths} if not any(f.match(name) for f in sources)]
    assert missing == []
