"""A project that the real npm, pnpm or Yarn installs from the lab's registry."""

import json
import os
import shutil
import subprocess

from tests.lab.npm import manager_folder, write_package

MANAGERS = ["npm", "pnpm", "Yarn 1", "Yarn"]
_INSTALL = {"npm": "npm install", "pnpm": "pnpm install", "Yarn 1": "yarn install", "Yarn": "yarn install"}
_PRODUCTION = {
    "npm": "npm install --omit=dev",
    "pnpm": "pnpm install --prod",
    "Yarn 1": "yarn install --production",
    "Yarn": "yarn install && rm -r node_modules && yarn workspaces focus --all --production",
}
_FROZEN = {
    "npm": "npm ci",
    "pnpm": "pnpm install --frozen-lockfile",
    "Yarn 1": "yarn install --frozen-lockfile",
    "Yarn": "yarn install --immutable",
}


class Project:
    def __init__(self, folder, manager, registry, monkeypatch):
        self.folder, self.manager = folder, manager
        folder.mkdir()
        monkeypatch.delenv("NODE_EXTRA_CA_CERTS", raising=False)  # which slows each start of Node.js
        if manager != "npm":
            monkeypatch.setenv("PATH", f"{manager_folder(manager)}:{os.environ['PATH']}")
            monkeypatch.delenv("CI", raising=False)  # with which they refuse to write a lockfile
            (folder / ".npmrc").write_text(f"registry={registry.address}\n")
        if manager == "Yarn 1":
            # Root's cache is not in HOME.
            monkeypatch.setenv("YARN_CACHE_FOLDER", str(folder.with_name("yarn-cache")))
            (folder / ".yarnrc").write_text(
                f'registry "{registry.address}"\ndisable-self-update-check true\n'
            )
        if manager == "Yarn":
            (folder / "yarn.lock").touch()
            (folder / ".yarnrc.yml").write_text(
                f"nodeLinker: node-modules\nnpmRegistryServer: {registry.address}\nenableTelemetry: false\n"
                "unsafeHttpWhitelist: [127.0.0.1]\nenableImmutableInstalls: false\n"
            )

    def install(self, dependencies, *, members=None, forced=None, production=False, **manifest):
        """`members` gives each workspace's dependencies, and `forced` the overrides or resolutions."""
        for name, needs in (members or {}).items():
            write_package(self.folder / "libs" / name, name=name, version="1.0.0", dependencies=needs)
        if members and self.manager == "pnpm":
            (self.folder / "pnpm-workspace.yaml").write_text("packages:\n  # it's all here\n  - 'libs/*'\n")
        elif members:
            manifest["workspaces"] = ["libs/*"]
        if forced:
            own = {"npm": {"overrides": forced}, "pnpm": {"pnpm": {"overrides": forced}}}
            manifest |= own.get(self.manager, {"resolutions": forced})
        write_package(self.folder, name="app", private=True, dependencies=dependencies, **manifest)
        self.run((_PRODUCTION if production else _INSTALL)[self.manager])

    def run(self, line):
        done = subprocess.run(line, shell=True, cwd=self.folder, capture_output=True, text=True, input="")
        assert done.returncode == 0, done.stdout + done.stderr

    def install_from_lockfile(self):
        for folder in (self.folder, *self.folder.glob("libs/*")):
            shutil.rmtree(folder / "node_modules", ignore_errors=True)
        self.run(_FROZEN[self.manager])

    def manifests(self):
        folders = (self.folder, *self.folder.glob("libs/*"))
        return {folder.name: json.loads((folder / "package.json").read_text()) for folder in folders}

    def version(self, *keys, member=""):
        """What Node.js would load for the first key, from there for the second, and so on."""
        folder = self.folder / "libs" / member if member else self.folder
        for key in keys:
            places = (each / "node_modules" / key for each in (folder, *folder.parents))
            folder = next(place for place in places if place.exists()).resolve()
        return json.loads((folder / "package.json").read_text())["version"]
