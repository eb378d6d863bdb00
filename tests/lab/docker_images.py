"""Images with files and settings of a test's choice, for a lab registry."""

import gzip
import io
import json
import tarfile
from pathlib import PurePath

from tests.lab.docker_registry import ARCH, OCI, busybox_layer, digest_of


def layer_of(files):
    """A tar file. A value is the content, a PurePath for a link, or a type such as `[FIFOTYPE]`."""
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        for path, content in files.items():
            member, data = tarfile.TarInfo(path.lstrip("/")), b""
            if isinstance(content, PurePath):
                member.type, member.linkname = tarfile.SYMTYPE, str(content)
            elif isinstance(content, list):
                [member.type] = content
            else:
                data = content.encode() if isinstance(content, str) else content
            member.size, member.mode = len(data), 0o755
            tar.addfile(member, io.BytesIO(data))
    return archive.getvalue()


def publish(registry, name, *layers, **config):
    """Busybox and these tar files, under `repository:tag`. Returns the reference."""
    repository, tag = name.split(":")
    both = [busybox_layer(), *((layer, gzip.compress(layer, 1, mtime=0)) for layer in layers)]
    described = {
        "os": "linux",
        "architecture": ARCH,
        "config": {"Cmd": ["/busybox", "sleep", "3600"], **config},
        "rootfs": {"type": "layers", "diff_ids": [digest_of(plain) for plain, _ in both]},
        "history": [{"created": "2026-01-01T00:00:00Z"} for _ in both],
    }
    manifest = {
        "mediaType": OCI["manifest"],
        "config": registry._blob(repository, OCI["config"], json.dumps(described).encode()),
        "layers": [registry._blob(repository, OCI["layer"], packed) for _, packed in both],
    }
    registry._manifest(repository, tag, manifest)
    return f"{registry.host}/{name}"
