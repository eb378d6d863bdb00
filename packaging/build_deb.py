"""Builds the agent's Debian package, with its libraries inside, for this machine's /usr/bin/python3.

Usage: python packaging/build_deb.py [FOLDER]     The default folder is dist/.
"""

import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import distributions
from pathlib import Path
from string import Template

PROJECT = Path(__file__).resolve().parent.parent
DEBIAN = PROJECT / "packaging/debian"
PYTHON = "/usr/bin/python3"
LIBRARY = "usr/lib/update-agent"


def build(folder: Path) -> Path:
    for tool in (PYTHON, "dpkg-deb"):
        if not shutil.which(tool):
            sys.exit(f"{tool} is missing. Build on the Debian or Ubuntu release that the package is for.")
    os.umask(0o022)
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch, "root")
        _install_library(root / LIBRARY)
        _add_system_files(root)
        _fix_modes(root)
        # Compiled here, since the service cannot write its bytecode, and would compile on every run.
        _run(PYTHON, "-I", "-m", "compileall", "-q", "-d", f"/{LIBRARY}", root / LIBRARY)
        name = _add_control(root)
        folder.mkdir(parents=True, exist_ok=True)
        _run("dpkg-deb", "--root-owner-group", "-Zxz", "-z3", "--build", root, folder / name)
    return folder / name


def _install_library(library: Path) -> None:
    pip = [sys.executable, "-m", "pip", "--python", PYTHON, "install", "--quiet", "--no-compile"]
    _run(
        *pip, "--only-binary=:all:", "--constraint", PROJECT / "constraints.txt", "--target", library, PROJECT
    )
    for unwanted in ("bin", "server_stub"):
        shutil.rmtree(library / unwanted)
    for origin in library.glob("*.dist-info/direct_url.json"):  # names the folder of the build
        origin.unlink()


def _add_system_files(root: Path) -> None:
    _copy(DEBIAN / "update-agent", root / "usr/bin")
    for unit in (PROJECT / "systemd").glob("update-agent*"):
        _copy(unit, root / "usr/lib/systemd/system")
    documents = root / "usr/share/doc/update-agent"
    for page in (PROJECT / "README.md", *(PROJECT / "docs").rglob("*.md")):
        _copy(page, documents / page.parent.relative_to(PROJECT))
    included = sorted(f"  {each.name} {each.version}\n" for each in distributions(path=[str(root / LIBRARY)]))
    (documents / "copyright").write_text(
        f"{(PROJECT / 'LICENSE').read_text()}\n"
        f"Included, each with its licence in /{LIBRARY}/*.dist-info:\n{''.join(included)}"
    )


def _fix_modes(root: Path) -> None:
    """Whatever the umask of the checkout: setup refuses code that a group can write to."""
    for path in (root, *root.rglob("*")):
        path.chmod(0o755 if path.is_dir() or path.parent == root / "usr/bin" else 0o644)


def _add_control(root: Path) -> str:
    """Gives the package's file name."""
    files = sorted(path for path in root.rglob("*") if path.is_file())
    [agent] = distributions(name="update-agent", path=[str(root / LIBRARY)])
    minor = int(_run(PYTHON, "-c", "import sys; print(sys.version_info.minor)"))
    architecture = _run("dpkg", "--print-architecture")
    for script in ("postinst", "prerm", "postrm"):
        _copy(DEBIAN / script, root / "DEBIAN").chmod(0o755)
    (root / "DEBIAN/md5sums").write_text(
        "".join(f"{_md5(file)}  {file.relative_to(root)}\n" for file in files)
    )
    (root / "DEBIAN/control").write_text(
        Template((DEBIAN / "control").read_text()).substitute(
            version=f"{agent.version}+py3.{minor}",
            architecture=architecture,
            size=sum(file.stat().st_size // 1024 + 1 for file in files),
            python=f"3.{minor}",
            next_python=f"3.{minor + 1}",
        )
    )
    return f"update-agent_{agent.version}+py3.{minor}_{architecture}.deb"


def _md5(file: Path) -> str:
    return hashlib.md5(file.read_bytes(), usedforsecurity=False).hexdigest()


def _copy(file: Path, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    return shutil.copyfile(file, folder / file.name)


def _run(*command: str | Path) -> str:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout.strip()


if __name__ == "__main__":
    print(build(Path(sys.argv[1]) if sys.argv[1:] else PROJECT / "dist"))
