"""Debian 13 as a second real system, in which this project's own tests run on newer tools."""

import contextlib
import sys
import tempfile
from pathlib import Path

from tests.lab.debian_root import built_once, debian_root
from tests.lab.systemd import Container
from tests.lab.systemd_software import CONSTRAINTS, copy_project
from tests.lab.systems import sh

_PACKAGES = (
    "apt-utils busybox-static ca-certificates createrepo-c dbus distro-info-data dnf docker-cli "
    "docker-compose docker-registry docker.io dpkg-dev fakeroot gcc gnupg libc6-dev locales makepkg "
    "needrestart openssl pacman-package-manager pass podman python3 python3-apt python3-venv rpm sudo "
    "systemd systemd-sysv zypper"
)
_LIBRARIES = (
    "cryptography docker hypothesis platformdirs pydantic pytest pytest-timeout rich ruamel.yaml tenacity "
    "trustme typer"
)
# The project is imported from its folder, so only its metadata and its command are made.
_INSTALL = """
python3 -m venv --without-pip /opt/venv
site=$(echo /opt/venv/lib/python3*/site-packages)
cp -r /mnt/libraries/. /mnt/metadata/. "$site" && echo /mnt/project >"$site/project.pth"
python3 -m compileall -q /mnt/project/{agent,checkers,protocol}
for name in agent update-agent; do
    printf '#!/opt/venv/bin/python\\nfrom agent.cli import script\\nscript()\\n' |
        install /dev/stdin /opt/venv/bin/$name
done
"""


def _root():
    def prepare(draft):
        sh("cp", "-al", debian_root("trixie", _PACKAGES), draft)
        for unit in "containerd.service", "docker.service", "docker.socket", "docker-registry.service":
            (draft / "etc/systemd/system" / unit).symlink_to("/dev/null")  # tests start their own

    return built_once("trixie-quiet", _PACKAGES, prepare)


def libraries(names):
    """For its Python, and compiled: what is read-only or sandboxed would be compiled by every import."""

    def install(draft):
        command = [sys.executable, "-m", "uv", "pip", "install", "--quiet", "--native-tls", "--target", draft]
        sh(*command, "--python", sys.executable, "--python-version=3.13", "-c", CONSTRAINTS, *names)
        script = 'mount --bind "$0" "$1/mnt" && chroot "$1" python3 -B -m compileall -q "$2" /mnt'
        sh("unshare", "--mount", "sh", "-c", script, draft, _root(), "--invalidation-mode=unchecked-hash")

    return built_once("python3.13-compiled", " ".join(names) + CONSTRAINTS.read_text(), install)


class Debian13(Container):
    """Booted, with a copy of the project at /mnt/project and the agent as /opt/venv/bin/update-agent."""

    def __init__(self):
        super().__init__(root=_root)
        self._binds.append(f"--bind-ro={libraries(_LIBRARIES.split())}:/mnt/libraries")

    def __enter__(self):
        super().__enter__()
        with contextlib.ExitStack() as unless_done, tempfile.TemporaryDirectory() as folder:
            unless_done.push(self)
            self.copy(copy_project(Path(folder, "project")), "/mnt/project")
            [metadata] = Path(sys.prefix).glob("lib/*/site-packages/update_agent-*.dist-info")
            self.sh("mkdir /mnt/metadata")
            self.copy(metadata, f"/mnt/metadata/{metadata.name}")
            self.sh(_INSTALL)
            unless_done.pop_all()
        return self

    def pytest(self, arguments):
        """Runs tests of the project inside, where a missing tool is a failure."""
        settings = "CI=true IN_DEBIAN_13=1"
        return self.run(f"cd /mnt/project; {settings} /opt/venv/bin/python -m pytest -q {arguments}")


if __name__ == "__main__":  # python -m tests.lab.debian13 tests/checkers/apt -x
    import shlex

    with Debian13() as system:
        done = system.pytest(shlex.join(sys.argv[1:]))
    print(done.stdout, done.stderr)
    sys.exit(done.returncode)
