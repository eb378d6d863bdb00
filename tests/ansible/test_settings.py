"""What the playbooks decide before they reach a host."""

import re

import pytest

from protocol.version import __version__
from tests.lab.systemd_software import PROJECT, command, copy_project
from tests.lab.systems import sh
from tests.lab.tools import need

COLLECTION = PROJECT / "packaging/ansible"
INVENTORY = "[update_receiver]\nhub\n[prod]\nweb-01\nweb-02\n"


def test_the_collection_has_the_projects_version():
    assert f"\nversion: {__version__}\n" in (COLLECTION / "galaxy.yml").read_text()


def test_the_reference_has_every_variable():
    source = (COLLECTION / "plugins/action/read_settings.py").read_text()
    known = re.findall(r'"(\w+)"', re.search(r"^_OF_THE_RECEIVER = .*?^_TLS", source, re.M | re.S)[0])
    documented = re.findall(r"^\| `update_agent_(\w+)`", (PROJECT / "docs/ansible.md").read_text(), re.M)
    assert set(documented) == set(known)


def test_it_installs_from_a_git_url(debians, tmp_path):
    clone = copy_project(tmp_path / "clone")
    git = [need("git"), "-C", clone, "-c", "user.name=Lab", "-c", "user.email=lab@example.com"]
    for words in ["init"], ["add", "."], ["commit", "-m", "All"]:
        sh(*git, *words)
    debians.install(command("ansible.md", "git+").split()[-1].strip("'").replace("URL", clone.as_uri()))
    status, said = debians.play("patch", INVENTORY)
    assert status == 2 and "Name the hosts to patch" in said and "--limit all" in said


@pytest.mark.parametrize(("content", "limit"), [("", "@hosts"), ("\n", "@hosts"), ("", "@hosts,!web-01")])
def test_an_empty_file_is_good_news_and_reaches_no_host(ansible, content, limit):
    (ansible.folder / "hosts").write_text(content)
    status, said = ansible.play("patch", INVENTORY, "--limit", limit)
    assert status == 0 and "nothing to patch" in said and "Install the fixes" not in said


def test_a_line_is_never_a_group_and_a_host_out_of_reach_stops_the_rest(ansible):
    (ansible.folder / "hosts").write_bytes(b"update_receiver\r\nweb-01\r\nweb-02\r\n")
    status, said = ansible.play("patch", INVENTORY, "--limit", "@hosts")
    assert status and "no host of that name: 'update_receiver'" in said and "No later batch" in said
    assert set(re.findall(r"\[([\w-]+)\]: UNREACHABLE", said)) == {"web-01"}


@pytest.mark.parametrize(
    ("playbook", "variables", "message"),
    [
        ("patch", "update_agent_packages=", "update_agent_packages is empty"),
        ("patch", "update_agent_package=nghttp2", "Did you mean update_agent_packages?"),
        ("patch", "update_agent_packages=curl,-y", "This is none: '-y'"),
        ("patch", "update_agent_reboot=maybe", "must be true or false"),
        ("patch", "update_agent_batches=0", "must be sizes"),
        ("install", "update_agent_url=http://hub", "must be an address such as https://"),
        ("install", "update_agent_tls=yes", "must be one of internal"),
        ("install", "update_agent_dist=/nowhere", "Run `make packages`"),
    ],
)
def test_a_wrong_variable_stops_it_before_any_host_is_reached(ansible, playbook, variables, message):
    status, said = ansible.play(playbook, INVENTORY, "--limit", "prod", "-e", variables)
    assert status == 2 and message in said and "UNREACHABLE" not in said


def test_install_needs_a_receiver(ansible):
    status, said = ansible.play("install", "web-01\n")
    assert status == 2 and "group update_receiver must hold one host" in said
