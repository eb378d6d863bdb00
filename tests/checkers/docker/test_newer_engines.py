"""What neither Debian's engine can show, from a stand-in that answers as the Engine API documents.

That is the fields of API 1.48 and later, and failures in the middle of a check.
"""

import json
from urllib.parse import unquote, urlsplit

import pytest

from tests.lab.docker_registry import ARCH, OCI, ask
from tests.lab.web import Reply, WebServer

LOCAL = "sha256:" + "c" * 64


class StandIn(WebServer):
    def __init__(self):
        super().__init__(self._respond)
        self.containers = []
        self.info = {
            "DriverStatus": [["driver-type", "io.containerd.snapshotter.v1"]],
            "RegistryConfig": {"InsecureRegistryCIDRs": ["127.0.0.0/8", "::1/128"]},
        }
        self.answers = {"/info": self.info, "/containers/json": self.containers}

    def _respond(self, request):
        path = unquote(urlsplit(request.path).path)
        if path.endswith("/version"):
            return Reply(body={"ApiVersion": "1.53", "MinAPIVersion": "1.53"})
        if request.method != "GET" or not path.startswith("/v1.53/"):
            return Reply(400, {"message": "client version is too old"})
        answer = self.answers.get(path.removeprefix("/v1.53"), Reply(404, {"message": "No such image"}))
        return answer if isinstance(answer, Reply) else Reply(body=answer)

    def image(self, digest, tag=None, **fields):
        names = {"RepoTags": [tag], "RepoDigests": [f"{tag.rpartition(':')[0]}@{digest}"]} if tag else {}
        facts = {"Id": digest, "Os": "linux", "Architecture": ARCH, **names, **fields}
        self.answers.update({f"/images/{name}/json": facts for name in (digest, tag)})

    def container(self, name, source, digest, **fields):
        self.containers.append(
            {"Id": name, "Names": [f"/{name}"], "Image": digest, "ImageID": digest, **fields}
        )
        self.answers[f"/containers/{name}/json"] = {"Config": {"Image": source}}


@pytest.fixture
def stand_in(monkeypatch):
    with StandIn() as engine:
        monkeypatch.setenv("DOCKER_HOST", engine.url.replace("http", "tcp"))
        yield engine


def own_entry(registry, repo, index):
    body = ask(registry.port, "GET", f"/v2/{repo}/manifests/{index}", headers={"Accept": OCI["index"]}).body
    return json.loads(body)["manifests"][-1]


def test_the_running_platform_decides(stand_in, registry, front, repo, check):
    source = f"{front.host}/{repo}:1"
    stand_in.image(registry.publish(f"{repo}:1", "dangling", others={}))
    old = registry.publish(f"{repo}:1", "old", others={"linux/s390x": "old"})
    stand_in.image(old, source)
    stand_in.container("web", source, old, ImageManifestDescriptor=own_entry(registry, repo, old))
    assert check().clean and len(front.requests) == 1

    other = registry.publish(f"{repo}:1", "old", others={"linux/s390x": "new"})
    assert check().clean
    stand_in.image(old)
    stand_in.image(other, source)
    assert check().clean

    new = registry.publish(f"{repo}:1", "new", others={"linux/s390x": "new"})
    assert check().pending == {"web": None}
    stand_in.image(new, source)
    assert check().pending == {"web": "pulled, not recreated"}
    del stand_in.answers[f"/images/{old}/json"]
    assert check().pending == {"web": "pulled, not recreated"}


def test_a_new_attestation_is_no_update_even_when_the_old_index_is_gone(stand_in, front, repo, check):
    source, manifest = f"{front.host}/{repo}:1", "sha256:" + "d" * 64
    stand_in.container("web", source, "sha256:" + "e" * 64, ImageManifestDescriptor={"digest": manifest})
    stand_in.image(LOCAL, source, Identity={"Build": [{}]}, Manifests=[{"ID": manifest}])
    assert not check().updates
    stand_in.image(LOCAL, source, Identity={"Build": [{}]}, Manifests=[{"ID": "sha256:" + "f" * 64}])
    assert check().pending == {"web": "built, not recreated"}


def test_identity_tells_a_build_from_a_pull(stand_in, front, repo, check):
    source = f"{front.host}/{repo}:1"
    stand_in.container("web", source, LOCAL)
    stand_in.image(LOCAL, source, Identity={"Build": [{"Ref": "abc"}]})
    assert check().not_checked == ["web (local image)"] and not front.requests

    stand_in.image(LOCAL, source)
    result = check()
    assert result.not_checked == ["web (local image, or private without a login)"] and not result.errors

    stand_in.image(LOCAL, source, Identity={"Pull": [{"Repository": f"{front.host}/{repo}"}]})
    assert f"has no {repo}:1" in check().errors[0]


def test_a_container_that_vanishes_or_fails_hides_no_other(stand_in, registry, repo, check):
    source, old = f"{registry.host}/{repo}:1", registry.publish(f"{repo}:1", "old")
    stand_in.image(old, source)
    for name in ("gone", "broken", "web"):
        stand_in.container(name, source, old)
    stand_in.containers[-1]["Names"].insert(0, "/linker/alias")
    del stand_in.answers["/containers/gone/json"]
    stand_in.answers["/containers/broken/json"] = Reply(500, {"message": "layer is damaged"})
    registry.publish(f"{repo}:1", "new")

    result = check()

    [error] = result.errors
    assert result.pending == {"web": None} and error.startswith("broken: ") and "layer is damaged" in error
    assert not check(exclude=["broken"]).errors


def test_an_images_own_labels_do_not_steer_the_hint(stand_in, registry, repo, check):
    source, old = f"{registry.host}/{repo}:1", registry.publish(f"{repo}:1", "old")
    labels = {"com.docker.swarm.service.name": "shop_web"}
    stand_in.info["Swarm"] = {"ControlAvailable": True}
    stand_in.image(old, source)
    stand_in.container("shop_web.1.abc", f"{source}@{old}", old, Labels=labels)
    registry.publish(f"{repo}:1", "new")
    assert check().hint.endswith(f"docker service update --with-registry-auth --image {source} shop_web")

    stand_in.image(old, source, Config={"Labels": labels})
    assert "service update" not in check().hint
