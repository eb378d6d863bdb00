"""A Python package index on loopback, and environments to install from it."""

import html
import io
import json
import os
import subprocess
import sys
import time
import zipfile

from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

from tests.lab.web import Reply, WebServer


class Index(WebServer):
    """Has PyPI's simple and JSON APIs. For pip-audit, which cannot be given another PyPI, also OSV's."""

    def __init__(self, *, login=None, tls=None):
        super().__init__(self._answer, tls=tls)
        self.login, self.latency, self.speaks_json = login, 0, True
        self.intercept = lambda request: None
        self.simple = f"{self.url}/simple/"
        self.files, self.flaws, self._contents = {}, {}, {}

    def publish(self, name, *versions, requires=(), python=None, yanked=False, tag="py3-none-any"):
        for version in versions:
            filename = f"{name.replace('-', '_')}-{version}-{tag}.whl"
            self.add_file(filename, _wheel(name, version, requires, python, tag), python, yanked)

    def add_file(self, filename, content, python=None, yanked=False):
        self._contents[f"/files/{filename}"] = content
        with zipfile.ZipFile(io.BytesIO(content)) as wheel:
            metadata = min((name for name in wheel.namelist() if name.endswith("-info/METADATA")), key=len)
            self._contents[f"/files/{filename}.metadata"] = wheel.read(metadata)
        row = {"filename": filename, "url": f"/files/{filename}", "hashes": {}, "core-metadata": True}
        rows = self.files.setdefault(canonicalize_name(filename.partition("-")[0]), [])
        rows.append(row | {"requires-python": python, "yanked": yanked})

    def advise(self, name, affected, *fixed_in, **fields):
        number = 1000 + sum(map(len, self.flaws.values()))
        row = {"id": f"PYSEC-2020-{number}", "aliases": [f"CVE-2020-{number}"], "fixed_in": list(fixed_in)}
        row |= {"link": f"https://advisories.invalid/{number}", "withdrawn": None, **fields}
        self.flaws.setdefault(name, []).append((SpecifierSet(affected), row))
        return row["aliases"][0]

    def _flaws(self, name, version):
        return [row for affected, row in self.flaws.get(name, ()) if affected.contains(version, True)]

    def _answer(self, request):
        time.sleep(self.latency)
        if reply := self.intercept(request):
            return reply
        if self.login and request.headers.get("Authorization") != self.login:
            return Reply(401)
        if request.path in self._contents:
            return Reply(200, self._contents[request.path])
        if request.path == "/osv":
            return self._osv(json.loads(request.body))
        _, api, name, version, *_ = f"{request.path}///".split("/")
        if name not in self.files:
            return Reply(404)
        if api == "pypi":
            return Reply(200, {"info": {}, "vulnerabilities": self._flaws(name, version)})
        if self.speaks_json and "json" in request.headers.get("Accept", ""):
            page = {"meta": {"api-version": "1.0"}, "name": name, "files": self.files[name]}
            return Reply(200, page, {"Content-Type": "application/vnd.pypi.simple.v1+json"})
        return Reply(200, "".join(map(_anchor, self.files[name])), {"Content-Type": "text/html"})

    def _osv(self, query):
        package = query["package"]
        vulns = [
            {"id": row["id"], "aliases": row["aliases"], "affected": [{"package": package, "ranges": []}]}
            for row in self._flaws(package["name"], query["version"])
            if not row["withdrawn"]
        ]
        return Reply(200, {"vulns": vulns} if vulns else {})


def _anchor(row):
    python = (
        f' data-requires-python="{html.escape(row["requires-python"])}"' if row["requires-python"] else ""
    )
    yanked = ' data-yanked=""' * bool(row["yanked"])
    return f'<a href="{row["url"]}"{python}{yanked} data-core-metadata="true">{row["filename"]}</a>\n'


def _metadata(name, version, requires=(), python=None):
    lines = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}"]
    lines += [f"Requires-Python: {python}"] * bool(python) + [f"Requires-Dist: {each}" for each in requires]
    return "\n".join(lines) + "\n\nName: of the description\n"


def _wheel(name, version, requires, python, tag):
    module = name.replace("-", "_")
    info = f"{module}-{version}.dist-info"
    files = {
        f"{module}.py": "def main(): pass\n",
        f"{info}/METADATA": _metadata(name, version, requires, python),
        f"{info}/WHEEL": f"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: {tag}\n",
        f"{info}/entry_points.txt": f"[console_scripts]\n{name} = {module}:main\n",
    }
    files[f"{info}/RECORD"] = "".join(f"{path},,\n" for path in (*files, f"{info}/RECORD"))
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for path, text in files.items():
            archive.writestr(path, text)
    return data.getvalue()


def isolated_env(home, index):
    """An environment without the developer's settings, in which pip, pipx and uv use `index`."""
    home.mkdir(parents=True, exist_ok=True)
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("PIP_", "PIPX_", "UV_", "XDG_", "NETRC"))
        and not name.lower().endswith("_proxy")
    }
    (home / ".pip").mkdir(exist_ok=True)
    (home / ".pip/pip.conf").write_text(f"[global]\nindex-url = {index.simple}\n")
    return kept | {
        "HOME": str(home),
        "XDG_CONFIG_DIRS": str(home / "xdg"),
        "PATH": f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}",
        "PIP_DISABLE_PIP_VERSION_CHECK": "1",
        "UV_DEFAULT_INDEX": index.simple,
        "UV_PYTHON": sys.executable,
        "UV_NO_CACHE": "1",
    }


def run(*words, env=None, ok=(0,)):
    done = subprocess.run(list(map(str, words)), env=env, capture_output=True, text=True)
    assert done.returncode in ok, done.stdout + done.stderr
    return done.stdout


def make_venv(folder):
    """A real one without pip, which `pip` can work on."""
    run(sys.executable, "-m", "venv", "--without-pip", folder)
    return folder


def pip(venv, *arguments, **options):
    return run(sys.executable, "-m", "pip", f"--python={venv}/bin/python", *arguments, **options)


def pip_audit(venv, index, env=None):
    """Each affected package's CVE ids."""
    [site] = venv.glob("lib/*/site-packages")
    options = [f"--path={site}", "-s", "osv", f"--osv-url={index.url}/osv", "-f", "json", "--aliases"]
    report = json.loads(run(sys.executable, "-m", "pip_audit", *options, env=env, ok=(0, 1)))
    flawed = (row for row in report["dependencies"] if row.get("vulns"))
    ids = {row["name"]: {id for v in row["vulns"] for id in (v["id"], *v["aliases"])} for row in flawed}
    return {name: {id for id in found if id.startswith("CVE-")} for name, found in ids.items()}


def installed_in(venv):
    names = (path.name.removesuffix(".dist-info").split("-") for path in venv.glob("lib/*/*/*.dist-info"))
    return {canonicalize_name(name): version for name, version in names}


def write_venv(folder, installed, python="3.11.2"):
    """Only the files that tell what is installed. `installed` has a version, or one with its requirements."""
    site = folder / f"lib/python{python.rpartition('.')[0]}/site-packages"
    site.mkdir(parents=True, exist_ok=True)
    (folder / "pyvenv.cfg").write_text(f"home = /usr/bin\nversion = {python}\n")
    for name, described in installed.items():
        version, *requires = [described] if isinstance(described, str) else described
        (info := site / f"{name.replace('-', '_')}-{version}.dist-info").mkdir()
        (info / "METADATA").write_text(_metadata(name, version, requires))
    return site
