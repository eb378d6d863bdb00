"""The verdict on a container, with a real engine and a real registry."""

import io
import os

import pytest

from tests.lab.checking import entry_of
from tests.lab.docker_registry import ARCH, DOCKER, OCI, busybox_layer
from tests.lab.web import Reply

SWARM = "com.docker.swarm.service.name"


def short(digest):
    return digest[7:19]


def test_an_unchanged_fleet_costs_one_head_for_each_reference(engine, registry, front, repo, check):
    registry.publish(f"{repo}:latest", "a")
    registry.publish(f"{repo}:2", "b", others={"linux/s390x": "b"})
    for name, tag in [("one", ""), ("two", ":latest"), ("three", ":2"), ("four", ":2")]:
        engine.run(name, f"{front.host}/{repo}{tag}")
    front.reset()

    result = check()

    assert result.clean and result.notes == ["4 containers"] and result.hint is None
    assert front.asked() == [f"HEAD /v2/{repo}/manifests/2", f"HEAD /v2/{repo}/manifests/latest"]


@pytest.mark.parametrize("types", [OCI, DOCKER], ids=["oci", "docker"])
@pytest.mark.parametrize("others", [None, {"linux/s390x": "x"}], ids=["manifest", "index"])
def test_a_rebuilt_image_is_listed(engine, registry, front, repo, check, types, others):
    old = registry.publish(f"{repo}:1", "old", types=types, others=others)
    engine.run("web", f"{front.host}/{repo}:1")
    front.reset()
    assert check().clean and len(front.requests) == 1
    new = registry.publish(f"{repo}:1", "new", types=types, others=others)

    result = check()

    assert not result.errors
    assert [update.model_dump(exclude_none=True) for update in result.updates] == [
        {
            "name": "web",
            "source": f"{front.host}/{repo}:1",
            "current_version": f"1@{short(old)}",
            "new_version": f"1@{short(new)}",
            "type": "image",
            "exposure": "running",
            "used_by": ["web"],
            "priority": "normal",
        }
    ]


def test_a_pending_update_is_downloaded_once(engine, registry, front, repo, check, tmp_path):
    registry.publish(f"{repo}:1", "old", others={})
    engine.run("web", f"{front.host}/{repo}:1")
    registry.publish(f"{repo}:1", "new", others={})
    first = check()
    front.reset()

    assert check().updates == first.updates != []
    assert front.asked() == [f"HEAD /v2/{repo}/manifests/1"]

    for file in (tmp_path / "cache").iterdir():
        file.write_text('{"manifests": []}')
    assert check().updates == first.updates

    for file in (tmp_path / "cache").iterdir():
        os.utime(file, (0, 0))
    engine.clear()
    assert check().clean and not list((tmp_path / "cache").iterdir())


def test_a_cache_that_cannot_be_written_loses_no_update(engine, registry, front, repo, check, tmp_path):
    registry.publish(f"{repo}:1", "old")
    engine.run("web", f"{front.host}/{repo}:1")
    registry.publish(f"{repo}:1", "new")
    (tmp_path / "cache").write_text("in the way")

    result = check()

    assert result.pending == {"web": None} and "UPDATE_AGENT_CACHE_DIR" in result.errors[0]


def test_any_of_several_repo_digests_is_current(engine, registry, front, repo, check):
    for other in "abc":
        registry.publish(f"{repo}:1", "same", others={"linux/s390x": other})
        engine.pull(f"{front.host}/{repo}:1")
    engine.start("web", f"{front.host}/{repo}:1")
    assert len(engine.api.inspect_image(f"{front.host}/{repo}:1")["RepoDigests"]) == 3

    for other in "abc":
        registry.publish(f"{repo}:1", "same", others={"linux/s390x": other})
        front.reset()
        assert check().clean and len(front.requests) == 1


def test_a_change_to_another_architecture_is_no_update(engine, registry, front, repo, check):
    registry.publish(f"{repo}:1", "same", others={"linux/s390x": "old"})
    engine.run("web", f"{front.host}/{repo}:1")
    others = {"linux/s390x": "new", "unknown/unknown": "attestation", f"windows/{ARCH}": "new"}
    registry.publish(f"{repo}:1", "same", others=others)
    assert check().clean

    front.reset()
    assert check().clean and front.asked() == [f"HEAD /v2/{repo}/manifests/1"]

    registry.publish(f"{repo}:1", None, others=others)
    result = check()
    assert result.not_checked == [f"web (its tag now has no image for linux/{ARCH})"]
    assert not result.updates and not result.errors


def test_pulled_but_not_recreated(engine, registry, front, repo, check):
    reference = f"{front.host}/{repo}:1"
    registry.publish(f"{repo}:1", "old")
    engine.run("old", reference)
    new = registry.publish(f"{repo}:1", "new")
    engine.run("new", reference)
    front.reset()

    result = check()

    assert result.pending == {"old": "pulled, not recreated"} and len(front.requests) == 1
    assert (result.updates[0].source, result.updates[0].new_version) == (reference, f"1@{short(new)}")

    front.bend = lambda request, forward: Reply(400)
    result = check()
    assert result.pending == {"old": "pulled, not recreated"} and "answered 400" in result.errors[0]

    front.reset()
    registry.publish(f"{repo}:1", "newer")
    assert check().pending == {"old": None, "new": None}

    registry.publish(f"{repo}:1", "old")
    assert check().pending == {"new": None}


def test_a_container_is_checked_after_its_tag_was_removed_here(engine, registry, front, repo, check):
    registry.publish(f"{repo}:1", "old")
    engine.run("web", f"{front.host}/{repo}:1")
    engine.api.tag(f"{front.host}/{repo}:1", f"{front.host}/{repo}", "kept")
    engine.api.remove_image(f"{front.host}/{repo}:1")
    assert check().clean
    registry.publish(f"{repo}:1", "new")
    assert check().pending == {"web": None}


def test_pins(engine, registry, front, repo, check):
    name, old = f"{front.host}/{repo}", registry.publish(f"{repo}:1", "old")
    engine.run("by-digest", f"{name}@{old}")
    engine.start("by-id", short(engine.api.inspect_image(f"{name}@{old}")["Id"]))
    front.reset()
    assert check().not_checked == ["by-digest (pinned by digest)", "by-id (started by image ID)"]
    assert not front.requests

    engine.start("by-both", f"{name}:1@{old}")
    assert not check().updates
    registry.publish(f"{repo}:1", "new")
    result = check()
    assert result.pending == {"by-both": "pinned by digest"}
    assert result.hint.startswith("# Change the pinned digest of by-both to sha256:")


def test_a_swarm_service_is_one_ordinary_update(engine, registry, front, repo, check):
    reference = f"{front.host}/{repo}:1@{registry.publish(f'{repo}:1', 'old')}"
    for task in ("shop_web.1.abc", "shop_web.2.def"):
        engine.run(task, reference, labels={SWARM: "shop_web"})
    registry.publish(f"{repo}:1", "new")

    result = check()

    assert [(update.name, update.phasing) for update in result.updates] == [("shop_web", None)]
    assert result.hint == "# On a Swarm manager, update: shop_web"


def test_local_builds_are_named_and_no_registry_hears_of_them(engine, internet, check):
    def build(version):
        dockerfile = io.BytesIO(f"FROM base\nENV V={version}\n".encode())
        assert all(
            "error" not in line for line in engine.api.build(fileobj=dockerfile, tag="mine", decode=True)
        )

    engine.api.import_image_from_data(busybox_layer()[0], repository="base")
    build(1)
    engine.start("app", "mine")
    result = check()
    assert result.not_checked == ["app (local image)"] and not result.updates and not result.errors

    build(2)
    result = check()
    assert result.pending == {"app": "built, not recreated"}
    assert result.hint == "# Now recreate, as each was started: app"
    assert not internet.asked


def test_every_spelling_of_a_hub_image_is_one_request(engine, registry, site, check):
    hub = site("registry-1.docker.io")
    registry.publish("library/nginx:latest", "old")
    spellings = ["nginx", "nginx:latest", "docker.io/nginx", "index.docker.io/library/nginx:latest"]
    for number, spelling in enumerate(spellings):
        engine.run(f"web{number}", spelling)
    hub.reset()
    assert check().clean and hub.asked() == ["HEAD /v2/library/nginx/manifests/latest"]

    registry.publish("library/nginx:latest", "new")
    assert [update.source for update in check().updates] == spellings


def test_a_tag_that_is_gone_is_an_error_and_hides_no_other(engine, registry, front, repo, check):
    gone = registry.publish(f"{repo}:1", "gone")
    registry.publish(f"{repo}:2", "old")
    engine.run("first", f"{front.host}/{repo}:1")
    engine.run("second", f"{front.host}/{repo}:2")
    registry.delete(repo, gone)
    registry.publish(f"{repo}:2", "new")

    result = check()

    assert result.pending == {"second": None}
    [error] = result.errors
    assert error.startswith(f"first: {front.host} has no {repo}:1.") and "exclude" in error


def test_only_running_containers_that_are_not_excluded(engine, registry, front, repo, check):
    for name in ("buildx_0", "imaged", "stopped", "paused"):
        registry.publish(f"{repo}:{name}", name)
        engine.run(name, f"{front.host}/{repo}:{name}")
        registry.publish(f"{repo}:{name}", "new")
    engine.api.stop("stopped", timeout=0)
    engine.api.pause("paused")
    front.reset()

    result = check(exclude=["buildx_*", "*:imaged"])

    assert result.pending == {"paused": None} and result.notes == ["1 container", "2 excluded"]
    assert [line for line in front.asked() if "HEAD" in line] == [f"HEAD /v2/{repo}/manifests/paused"]
    engine.api.unpause("paused")


def test_through_the_agent(engine, registry, front, repo, tmp_path):
    registry.publish(f"{repo}:1.0", "old")
    engine.run("web", f"{front.host}/{repo}:1.0")
    engine.run("ignored", f"{front.host}/{repo}:1.0")
    registry.publish(f"{repo}:1.1", "new")
    config = '[docker]\nnewer_tags = true\n[[ignore]]\nchecker = "docker"\nname = "ignored"\n'

    entry = entry_of("docker", tmp_path, config)

    assert [(update["name"], update["new_version"]) for update in entry["updates"]] == [("web", "1.1")]
    assert entry["update_hint"].startswith("# Optional: change the tag of web") and not entry.get("error")
