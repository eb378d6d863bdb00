"""What a receiver makes of the packages inside a real engine's containers."""

from contextlib import closing

from server_stub.store.schema import open_database
from tests.lab.checking import entry_of
from tests.lab.docker_images import layer_of, publish
from tests.lab.feeds import debian, kev
from tests.lab.flaws import DEBIAN, apt, load, rows
from tests.lab.fleet import Fleet

CVE = "CVE-2023-44487"


def image(version):
    status = f"Package: libnghttp2-14\nStatus: install ok installed\nSource: nghttp2\nVersion: {version}\n\n"
    return layer_of({"/etc/os-release": "ID=debian\nVERSION_ID=12\n", "/var/lib/dpkg/status": status})


def test_a_flaw_inside_counts_once_a_newer_image_exists(engine, registry, repo, tmp_path):
    engine.run("web", publish(registry, f"{repo}:1", image("1.52.0-1")))
    with closing(open_database(str(tmp_path / "db"), create=True)) as database, Fleet(database) as fleet:

        def report():
            fleet.send(apt(), entry_of("docker", tmp_path, "[docker]\npackages = true"), system=DEBIAN)
            return rows(fleet, "vulnerability", "source state status exploited", id=CVE)

        load(fleet, debian=[debian(CVE, "nghttp2", "1.52.0-1+deb12u1")], kev=kev(CVE))
        assert report() == [("web", "fix_not_offered", "ok", False)]
        assert rows(fleet, "installed", "source version", name="nghttp2") == [("web", "1.52.0-1")]
        assert rows(fleet, "patch_first", "package") == []
        publish(registry, f"{repo}:1", image("1.52.0-1+deb12u1"))
        assert report() == [("web", "update_pending", "updates", True)]
        assert rows(fleet, "patch_first", "package checker cves") == [("web", "docker", [CVE])]
