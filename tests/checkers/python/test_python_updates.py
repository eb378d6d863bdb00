"""What is listed for an environment, from files as pip writes them."""

import json
import os

import pytest

from checkers.python import Python
from tests.lab.checking import make_checker
from tests.lab.pypi import write_venv
from tests.lab.web import Reply


@pytest.mark.parametrize("speaks_json", [True, False])
def test_nothing_yanked_early_or_unfit_is_offered(index, venv, check, speaks_json):
    write_venv(venv, {"Lab.Kit": "1.0", "ours-2fa": "1.0"}, python="3.9.2")
    index.speaks_json = speaks_json
    index.publish("lab-kit", "1.0", "1.1", "1.6rc1", "1.7.dev0")
    index.publish("lab-kit", "1.2", yanked="a reason")
    index.publish("lab-kit", "1.3", tag="cp312-cp312-manylinux1_x86_64")
    index.publish("lab-kit", "1.4", python=">=3.10")
    index.files["ours-2fa"] = [{"filename": "ours-2fa-1.5.tar.gz", "url": "ours-2fa-1.5.tar.gz"}]
    index.files["ours-2fa"][0] |= {"requires-python": None, "yanked": False}
    result = check(environments=[str(venv.parent)])
    assert result.new == {"lab-kit": "1.1", "ours-2fa": "1.5"}
    assert result.notes == ["2 packages in 1 environment", "held back by the Python version: lab-kit"]
    assert {(update.source, update.ecosystem) for update in result.updates} == {(str(venv), "pypi")}


def test_what_holds_a_release_back(index, venv, check):
    names = dict.fromkeys(["pinned", "major", "inner", "zero"], "0.1")
    write_venv(venv, names | {"year": "2020.1", "outer": ["0.1", "inner (<0.2)", "zero<0.1 ; extra == 'x'"]})
    for name in [*names, "outer"]:
        index.publish(name, "0.1", *["0.2"] * (name != "outer"))
    index.publish("zero", "0.1.1"), index.publish("year", "2026.1")
    (venv.parent / "requirements.txt").write_text("-r base.txt  # the rest\n-r requirements.txt\n-e .\n")
    (venv.parent / "base.txt").write_bytes("Pinned==0.1 \\\r\n  --hash=sha256:00\r\n".encode("utf-16"))
    assert check().rows == {
        "pinned": ("0.2", "regular", "low", "held by base.txt"),
        "major": ("0.2", "regular", "low", "a major upgrade"),
        "zero": ("0.1.1", "regular", "normal", None),
        "year": ("2026.1", "regular", "normal", None),
    }


@pytest.mark.parametrize("speaks_json", [True, False])
def test_what_a_new_release_requires_counts(index, venv, check, speaks_json):
    write_venv(venv, {"web": "3.2", "addon": ["1.0", "web>=3"], "model": ["1.0", "core==1.0"], "core": "1.0"})
    index.speaks_json = speaks_json
    index.publish("web", "3.2", "5.0")
    index.publish("addon", "1.1", "1.2", requires=["web>=3.2"])
    index.publish("addon", *(f"1.{minor}" for minor in range(3, 12)), requires=["web>=5"])
    index.publish("model", "1.1", requires=["core==1.4"]), index.publish("core", "1.4", "1.5")
    assert check().new == {"web": "5.0", "addon": "1.2", "model": "1.1", "core": "1.4"}


def test_a_fix_is_asked_about_too_and_records_of_one_flaw_count_once(index, venv, check):
    write_venv(venv, {"web": "3.2"})
    (venv.parent / "requirements.txt").write_text("web==3.2")
    index.publish("web", "3.2", "3.2.1", "3.2.2", "3.2.3", "3.2.4", "4.0", "4.0.1")
    cve = index.advise("web", "<3.2.1", "3.2.1", "4.0.1")
    index.advise("web", "<3.2.2", "3.2.2", aliases=[cve], id="GHSA-aaaa-bbbb-cccc")
    index.advise("web", "==3.2.2", "3.2.3")
    index.advise("web", ">0", withdrawn="2021-01-01T00:00:00Z")
    result = check()
    assert result.rows == {"web": ("3.2.3", "security", "high", "held by requirements.txt")}
    assert result.updates[0].advisories == [cve, "GHSA-aaaa-bbbb-cccc", "PYSEC-2020-1000"]
    assert result.hint.startswith("# The fix web 3.2.3") and "\n" not in result.hint


def test_a_found_environment_is_read_without_running_anything_and_says_what_is_foreign(index, venv, tmp_path):
    site = write_venv(
        venv, {"plain": "1.0", "edited": "1.0", "cloned": "1.0", "torch": "2.0+cpu", "ours": "1"}
    )
    for name, origin in {"edited": {"dir_info": {"editable": True}}, "cloned": {"vcs_info": {}}}.items():
        (site / f"{name}-1.0.dist-info/direct_url.json").write_text(json.dumps(origin))
    (site / "Old_Style-0.5-py3.11.egg-info").write_text("Name: Old-Style\nVersion: 0.5\n")
    (site / "~lain-0.9.dist-info").mkdir()
    (site / "trap.pth").write_text(f"import os; os.mkdir({str(tmp_path / 'ran')!r})\n")
    rows = {"plain": index.simple, "torch": index.simple, "ours": "https://ours.invalid/simple"}
    lock = (
        f'[[package]]\nname = "{name}"\nsource = {{ registry = "{url}" }}\n' for name, url in rows.items()
    )
    (venv.parent / "uv.lock").write_text("".join(lock))
    checker = make_checker(Python, tmp_path)
    [inventory] = checker.read_found(venv, checker.context.deadline).inventory
    assert inventory.packages.replace("\t\t\t", " ").split("\n") == [
        *("cloned\t1.0 foreign", "edited\t1.0 foreign", "old-style\t0.5"),
        *("ours\t1 foreign", "plain\t1.0", "torch\t2.0+cpu foreign"),
    ]
    assert not index.requests and not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "file",
    ["pyvenv.cfg", "pip.conf", "../requirements.txt", "lib/python3.11/site-packages/a-1.dist-info/METADATA"],
)
@pytest.mark.parametrize("fault", ["fifo", "huge"])
def test_a_file_that_cannot_be_read_is_named_and_nobody_is_asked(index, venv, check, file, fault):
    write_venv(venv, {"a": "1"})
    (path := (venv / file).resolve()).unlink(missing_ok=True)
    os.mkfifo(path) if fault == "fifo" else (path.touch(), os.truncate(path, 2**30))
    assert f"Cannot read {path}" in check().error and not index.requests


@pytest.mark.parametrize("path", ["/simple/", "/pypi/"])
@pytest.mark.parametrize("reply", [Reply(403), Reply(404), Reply(200, "<html>"), Reply(200, {"a": 1})])
def test_a_bad_answer_never_passes_for_clean(index, venv, check, path, reply):
    write_venv(venv, {"a": "1"})
    index.publish("a", "1")
    index.intercept = lambda request: request.path.startswith(path) and reply
    result = check()
    assert len(result.errors) == 1 and result.lines == [["a", "1"]]
    assert bool(check(advisories=False).errors) == (path == "/simple/")
