"""The guide's nginx and Caddy configs before a real receiver. Only names, ports and paths are changed."""

import contextlib
import os
import re
import subprocess

import pytest
import requests
import trustme

from tests.lab.checking import run_agent
from tests.lab.receiver import ReceiverProcess
from tests.lab.systemd_software import snippet
from tests.lab.tools import free_port, need_daemon, wait_for

# Above nginx's default limit for a body.
MANY_UPDATES = """#!/usr/bin/env python3
import json
update = {"current_version": "1", "new_version": "2", "type": "regular", "priority": "normal"}
print(json.dumps({"summary": "s", "updates": [{"name": f"{n:0200}", **update} for n in range(5000)]}))
"""


def adapted(config, changes):
    for old, new in changes.items():
        assert old in config
        config = config.replace(old, str(new))
    return config


def nginx(folder, port, upstream):
    """Gives the command and the CA's file."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    certificate = authority.issue_cert("localhost")
    certificate.cert_chain_pems[0].write_to_path(folder / "fullchain.pem")
    certificate.private_key_pem.write_to_path(folder / "privkey.pem")
    changes = {"/etc/letsencrypt/live/updates.example.com": folder, "updates.example.com": "localhost"}
    changes |= {"listen 443": f"listen 127.0.0.1:{port}", "127.0.0.1:8080": upstream}
    scratch = "".join(
        f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (folder / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; events {}\n"
        f"http {{ access_log off; {scratch}\n{adapted(snippet('how-to/deploy.md', 'proxy_pass'), changes)} }}"
    )
    return [need_daemon("nginx"), "-p", folder, "-e", "stderr", "-c", "nginx.conf"], folder / "ca.pem"


def caddy(folder, port, upstream):
    """With its own CA in place of ACME."""
    options = (
        "admin off\nlocal_certs\nskip_install_trust\nauto_https disable_redirects\ndefault_bind 127.0.0.1"
    )
    changes = {"updates.example.com": "localhost", "127.0.0.1:8080": upstream}
    site = adapted(snippet("how-to/deploy.md", "reverse_proxy"), changes)
    (folder / "Caddyfile").write_text(f"{{\n{options}\nhttps_port {port}\n}}\n{site}")
    command = [need_daemon("caddy"), "run", "--config", folder / "Caddyfile"]
    return command, folder / "caddy/pki/authorities/local/root.crt"


@pytest.fixture(scope="module", params=[nginx, caddy])
def front(system_test, request, tmp_path_factory):
    """The receiver, and a session that trusts its proxy."""
    folder, port = tmp_path_factory.mktemp("proxy"), free_port()
    with ReceiverProcess(folder) as receiver, requests.Session() as session:
        command, authority = request.param(folder, port, f"127.0.0.1:{receiver.port}")
        env = os.environ | dict.fromkeys(("HOME", "XDG_DATA_HOME", "XDG_CONFIG_HOME"), folder)
        session.trust_env, session.verify, session.url = False, str(authority), f"https://localhost:{port}"

        def is_up():
            assert proxy.poll() is None
            with contextlib.suppress(OSError):
                return session.get(f"{session.url}/healthz").text

        with subprocess.Popen(command, env=env) as proxy:
            try:
                assert wait_for(is_up, "the proxy") == '{"status":"ok"}'
                yield receiver, session
            finally:
                proxy.terminate()


def test_a_large_report_arrives_over_tls(front, tmp_path):
    receiver, session = front
    (tmp_path / "checkers.d").mkdir()
    (tmp_path / "checkers.d/many").write_text(MANY_UPDATES)
    (tmp_path / "checkers.d/many").chmod(0o755)
    config = f'checkers = ["many"]\n[server]\nurl = "{session.url}"\nca_file = "{session.verify}"'
    token = receiver.token()
    for command in ("doctor", "run"):
        done = run_agent(tmp_path, command, config=config, UPDATE_AGENT_TOKEN=token)
        assert done.returncode == 0, done.stdout[:2000] + done.stderr
    assert [machine["total_updates"] for machine in receiver.machines()] == [5000]


def test_signing_in_to_the_dashboard_works_through_it(front):
    receiver, session = front
    csrf = re.search(r'name="csrf" value="([^"]+)"', session.get(f"{session.url}/login").text)[1]
    form = {"csrf": csrf, "next": "", "token": receiver.read_token}
    page = session.post(f"{session.url}/login", form, headers={"Origin": session.url})
    assert (page.status_code, page.url) == (200, f"{session.url}/")
    assert {cookie.secure for cookie in session.cookies} == {True}
