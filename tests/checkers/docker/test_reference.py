import pytest

from checkers.docker.inventory.api import platform_of
from checkers.docker.inventory.engine import Platform
from checkers.docker.reference import parse, with_tag
from checkers.docker.registry.manifests import Manifest

DIGEST = "sha256:" + "a" * 64


@pytest.mark.parametrize(
    ("text", "parts", "retagged"),
    [
        ("nginx", ("docker.io", "library/nginx", "latest", None), "nginx:2"),
        ("docker.io/nginx:1", ("docker.io", "library/nginx", "1", None), "docker.io/nginx:2"),
        ("a/b/c_d__e--f", ("docker.io", "a/b/c_d__e--f", "latest", None), "a/b/c_d__e--f:2"),
        ("my.app:5000", ("docker.io", "library/my.app", "5000", None), "my.app:2"),
        ("localhost/app", ("localhost", "app", "latest", None), "localhost/app:2"),
        ("Host/app", ("host", "app", "latest", None), "Host/app:2"),
        ("host:5000/app", ("host:5000", "app", "latest", None), "host:5000/app:2"),
        ("[::1]:5000/app:V1", ("[::1]:5000", "app", "V1", None), "[::1]:5000/app:2"),
        (f"host:5000/app@{DIGEST}", ("host:5000", "app", None, DIGEST), "host:5000/app:2"),
        (f"ghcr.io/a/b:1@{DIGEST}", ("ghcr.io", "a/b", "1", DIGEST), "ghcr.io/a/b:2"),
    ],
)
def test_references(text, parts, retagged):
    assert parse(text) == parts
    assert with_tag(text, "2") == retagged


@pytest.mark.parametrize(
    "text",
    ["", DIGEST, "a" * 64, "App", "app:", "app:-x", "a/../b", "a?x.io/b", "[:::]/a", "app@md5:1", "-f"],
)
def test_what_is_no_reference(text):
    assert parse(text) is None


def test_the_entry_for_a_platform():
    listed = {
        "v6": ("arm", "v6"),
        "v7": ("arm", "v7"),
        "64": ("arm64", "v8"),
        "v3": ("amd64", "v3"),
        "pc": ("amd64", ""),
    }
    entries = [
        (name, platform_of({"os": "linux", "architecture": architecture, "variant": variant}))
        for name, (architecture, variant) in listed.items()
    ]
    index = Manifest(None, entries, {}, {})
    assert index.digests_for(Platform("linux", "arm", "v7")) == ["v7"]
    assert index.digests_for(Platform("linux", "arm", "")) == ["v6", "v7"]
    assert index.digests_for(Platform("linux", "arm64", "")) == ["64"]
    assert index.digests_for(Platform("linux", "amd64", "")) == ["pc"]
    assert index.digests_for(Platform("linux", "s390x", "")) == []
