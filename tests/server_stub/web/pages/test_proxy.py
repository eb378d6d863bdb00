"""Two receivers on one database, which a real nginx serves in turn, over TLS and under a path prefix."""

import socket
import subprocess
from contextlib import contextmanager

import trustme
from playwright.sync_api import expect

from tests.lab.receiver import ReceiverProcess
from tests.lab.showcase import showcase
from tests.lab.tools import free_port, need_daemon, wait_for

CONFIG = """
daemon off; master_process off; pid {folder}/nginx.pid; error_log {folder}/nginx.log;
events {{}}
http {{
    access_log off;
    {temporary}
    upstream receivers {{ server 127.0.0.1:{ports[0]}; server 127.0.0.1:{ports[1]}; }}
    server {{
        listen 127.0.0.1:{port} ssl;
        ssl_certificate {folder}/site.pem;
        ssl_certificate_key {folder}/site.pem;
        location /tools/updates/ {{ proxy_pass http://receivers/; }}
    }}
}}
"""


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def nginx(folder, ports):
    port = free_port()
    trustme.CA().issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "site.pem")
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    temporary = " ".join(f"{kind}_temp_path {folder};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        CONFIG.format(folder=folder, ports=ports, port=port, temporary=temporary)
    )
    with subprocess.Popen(
        [need_daemon("nginx"), "-e", folder / "nginx.log", "-c", folder / "nginx.conf"]
    ) as process:
        try:
            wait_for(lambda: listening(port), "nginx to listen")
            yield f"https://127.0.0.1:{port}/tools/updates"
        finally:
            process.terminate()


def test_one_session_serves_both_receivers_behind_the_proxy(tmp_path, db, new_page):
    with (
        showcase(tmp_path, db) as site,
        ReceiverProcess(tmp_path / "second", db=db) as second,
        nginx(tmp_path, [site.receiver.port, second.port]) as url,
    ):
        page = new_page(ignore_https_errors=True)
        page.goto(f"{url}/machines/1")
        page.get_by_label("Token").fill(site.admin)
        page.keyboard.press("Enter")
        expect(page).to_have_url(f"{url}/machines/1", timeout=30_000)
        [cookie] = [one for one in page.context.cookies() if one["name"].endswith("session")]
        assert (cookie["secure"], cookie["httpOnly"], cookie["path"]) == (True, True, "/tools/updates")

        page.get_by_text("Delete this machine").click()
        page.get_by_role("button", name="Yes, delete").click()
        page.wait_for_url(f"{url}/")
        for receiver_url in site.url, second.url:  # each must know at once
            direct = page.request.get(receiver_url, headers={"Cookie": f"{cookie['name']}={cookie['value']}"})
            assert "31 machines" in direct.text()

        page.get_by_role("link", name="Admin").click()
        page.get_by_text("Rotate servers").click()
        page.get_by_role("button", name="Yes, rotate").click()
        assert f"--url {url} <<" in page.locator("pre").last.inner_text()
        page.get_by_role("button", name="Sign out").click()
        page.wait_for_url(f"{url}/login")
        assert not [one for one in page.context.cookies() if one["name"] == cookie["name"]]
        page.close()  # while the servers run, since the browser may still be fetching the icon
