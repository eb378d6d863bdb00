"""A real image registry on loopback, images to put in it, and a front that counts and bends its answers."""

import contextlib
import functools
import gzip
import hashlib
import http.client
import io
import json
import platform
import socket
import subprocess
import tarfile

from tests.lab.tools import free_port, need, need_daemon, wait_for
from tests.lab.web import Reply, WebServer

ARCH = {"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()]

OCI = {
    "index": "application/vnd.oci.image.index.v1+json",
    "manifest": "application/vnd.oci.image.manifest.v1+json",
    "config": "application/vnd.oci.image.config.v1+json",
    "layer": "application/vnd.oci.image.layer.v1.tar+gzip",
}
DOCKER = {
    "index": "application/vnd.docker.distribution.manifest.list.v2+json",
    "manifest": "application/vnd.docker.distribution.manifest.v2+json",
    "config": "application/vnd.docker.container.image.v1+json",
    "layer": "application/vnd.docker.image.rootfs.diff.tar.gzip",
}


def digest_of(data):
    return "sha256:" + hashlib.sha256(data).hexdigest()


@functools.cache
def busybox_layer():
    """A root file system that holds only /busybox: as a tar file, and compressed."""
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w", dereference=True) as tar:
        tar.add(need("busybox"), "busybox")
    return archive.getvalue(), gzip.compress(archive.getvalue(), 1, mtime=0)


def ask(port, method, path, body=None, headers=()):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request(method, path, body, dict(headers))
        answer = connection.getresponse()
        return Reply(answer.status, answer.read(), dict(answer.getheaders()))


class Registry:
    """Use in a `with`. Registries on one `storage` hold the same images, whatever their `auth`."""

    def __init__(self, folder, *, storage=None, auth=None):
        self.port = free_port()
        self.host = f"127.0.0.1:{self.port}"
        self.storage = storage or folder / "storage"
        self._folder = folder
        self._uploaded = set()
        self._config = {
            "version": "0.1",
            "log": {"level": "error", "accesslog": {"disabled": True}},
            "storage": {"filesystem": {"rootdirectory": str(self.storage)}, "delete": {"enabled": True}},
            "http": {"addr": self.host, "relativeurls": True},
            **({"auth": auth} if auth else {}),
        }

    def __enter__(self):
        config = self._folder / f"registry-{self.port}.yml"
        config.write_text(json.dumps(self._config))
        # No environment: it would take REGISTRY_AUTH_FILE for a setting of its own.
        with open(config.with_suffix(".log"), "w") as log:
            self._process = subprocess.Popen(
                [need_daemon("docker-registry"), "serve", config], stdout=log, stderr=log, env={}
            )
        wait_for(self._listens, "the registry")
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def publish(self, name, build, *, others=None, types=OCI, **about):
        """Put an image under `repository:tag` and return its digest. The same `build` is the same image.

        With `others`, as `{"linux/s390x": build}`, it is an index. A `build` of None omits this platform.
        `about` may give `labels`, `created`, the manifest's `annotations`, and those `in_index`.
        """
        repository, tag = name.split(":")
        in_index = {"annotations": about.pop("in_index")} if "in_index" in about else {}
        if others is None:
            return self._image(repository, tag, f"linux/{ARCH}", build, types, **about)["digest"]
        entries = []
        for where, its_build in {**others, f"linux/{ARCH}": build}.items():
            if its_build is not None:
                entry = self._image(repository, None, where, its_build, types, **about)
                entries.append({**entry, "platform": _platform(where), **in_index})
        return self._manifest(repository, tag, {"mediaType": types["index"], "manifests": entries})["digest"]

    def delete(self, repository, digest):
        assert ask(self.port, "DELETE", f"/v2/{repository}/manifests/{digest}").status == 202

    def _image(self, repository, tag, where, build, types, labels=None, annotations=None, created=None):
        layer, packed = busybox_layer()
        config = {
            **_platform(where),
            "config": {"Cmd": ["/busybox", "sleep", "3600"], "Env": [f"BUILD={repository}-{build}"]},
            "rootfs": {"type": "layers", "diff_ids": [digest_of(layer)]},
            "created": created or "2026-01-01T00:00:00Z",
            "history": [{"created": "2026-01-01T00:00:00Z"}],
        }
        config["config"] |= {"Labels": labels} if labels else {}
        manifest = {
            **({"annotations": annotations} if annotations else {}),
            "mediaType": types["manifest"],
            "config": self._blob(repository, types["config"], json.dumps(config).encode()),
            "layers": [self._blob(repository, types["layer"], packed)],
        }
        return self._manifest(repository, tag, manifest)

    def _blob(self, repository, kind, data):
        digest = digest_of(data)
        if (repository, digest) not in self._uploaded:
            place = ask(self.port, "POST", f"/v2/{repository}/blobs/uploads/").headers["Location"]
            assert ask(self.port, "PUT", f"{place}&digest={digest}", data).status == 201
            self._uploaded.add((repository, digest))
        return {"mediaType": kind, "digest": digest, "size": len(data)}

    def _manifest(self, repository, tag, manifest):
        data, kind = json.dumps({"schemaVersion": 2, **manifest}, indent=3).encode(), manifest["mediaType"]
        path = f"/v2/{repository}/manifests/{tag or digest_of(data)}"
        reply = ask(self.port, "PUT", path, data, {"Content-Type": kind})
        assert reply.status == 201, reply.body
        return {"mediaType": kind, "digest": digest_of(data), "size": len(data)}


def _platform(where):
    return dict(zip(("os", "architecture", "variant"), where.split("/"), strict=False))


class Front(WebServer):
    """Passes requests on to a registry. `bend(request, forward)` may be set to answer in another way."""

    def __init__(self, registry, **options):
        super().__init__(lambda request: self.bend(request, self.forward), **options)
        self.host = f"127.0.0.1:{self.server_port}"
        self.registry = registry
        self.reset()

    def reset(self):
        self.bend = lambda request, forward: forward(request)
        self.requests.clear()

    def forward(self, request):
        headers = {**request.headers, "Accept": ", ".join(request.headers.get_all("Accept", []))}
        return ask(self.registry.port, request.method, request.path, request.body or None, headers)

    def asked(self):
        return sorted(f"{request.method} {request.path}" for request in self.requests)
