import html
import os
import re
import subprocess

from tests.lab.fleet import report


def commands(answer):
    return [html.unescape(text) for text in re.findall('<pre tabindex="0">(.*?)</pre>', answer.text, re.S)]


def test_the_set_up_command_runs_as_pasted_with_the_secret_off_its_command_line(admin, tmp_path):
    came_from = {"Referer": "https://ops.example.com/it's$(id)/admin?page=1"}
    secret, setup = commands(admin.post("/admin", came_from, name="web"))
    (tmp_path / "sudo").write_text('#!/bin/sh\necho "$@"\ncat\n')
    (tmp_path / "sudo").chmod(0o755)
    env = {"PATH": f"{tmp_path}:{os.defpath}"}
    ran = subprocess.run(["sh", "-c", setup], env=env, capture_output=True, text=True).stdout
    assert ran.splitlines() == ["update-agent setup --url https://ops.example.com/it's$(id)", secret]


def test_making_rotating_and_revoking(fleet, admin):
    old, setup = commands(admin.post("/admin", name="web", expires="90d"))
    assert "--url http://testserver <<" in setup
    assert fleet.post(report(), old).status_code == 201
    assert admin.rows("/admin")[-1].startswith("Active web report · 1 machine 0 seconds ago 2026-05-30")
    new, _ = commands(admin.post("/tokens/4/rotate"))
    assert [fleet.post(report(), secret).status_code for secret in (old, new)] == [401, 201]
    assert new not in admin.html("/admin")
    admin.post("/tokens/4/revoke")
    assert fleet.post(report(), new).status_code == 401
    assert admin.rows("/admin")[-1].startswith("Revoked web")


def test_a_refused_form_says_why_and_keeps_what_was_typed(admin):
    for fields, status, cause in (
        ({"name": "agent"}, 409, "exists"),
        ({"name": "<b>", "expires": "soon"}, 422, "not a length of time"),
    ):
        answer = admin.post("/admin", **fields)
        assert (answer.status_code, cause in answer.text) == (status, True)
        assert f'value="{html.escape(fields["name"])}"' in answer.text


def test_rotating_ones_own_token_still_shows_the_secret(admin):
    [secret] = commands(admin.post("/tokens/3/rotate"))
    assert not admin.signed_in
    assert admin.sign_in(secret).status_code == 303
