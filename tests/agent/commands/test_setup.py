"""`setup` where no systemd runs. Its units are tested in tests/systemd."""

import os
import pty
import re
import subprocess
import sys

import pytest

from tests.lab.checking import AGENT
from tests.lab.receiver import ReceiverProcess
from tests.lab.tools import free_port, need_root

# An empty /run hides any systemd of this machine, so that no test can reach its units.
NO_SYSTEMD = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /run && exec "$@"', "sh"]


@pytest.fixture(scope="module")
def receiver(system_test, tmp_path_factory):
    with ReceiverProcess(tmp_path_factory.mktemp("receiver")) as running:
        running.secret = running.token()
        yield running


class Setup:
    def __init__(self, host):
        need_root()
        host.finds("curl")
        self.env = host.env()
        self.config, self.token = host.folder / "config.toml", host.folder / "token"
        self.config.unlink()

    def start(self, *arguments, stdin, program=(AGENT,), **env):
        command = [*NO_SYSTEMD, *program, "setup", *arguments]
        pipes = {"stdin": stdin, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        return subprocess.Popen(command, env=self.env | env, start_new_session=True, **pipes)

    def __call__(self, *arguments, stdin=b"", **options):
        """The exit status and all that it said."""
        process = self.start(*arguments, stdin=subprocess.PIPE, **options)
        said = process.communicate(stdin.encode() if isinstance(stdin, str) else stdin)[0].decode()
        assert "Traceback" not in said
        return process.returncode, said


@pytest.fixture
def setup(system_test, host):
    return Setup(host)


def test_it_writes_the_commented_config_and_the_token_and_reports(setup, receiver):
    status, said = setup("--url", f"{receiver.url}/api/v1/report", stdin=receiver.secret + "\n")
    assert status == 0
    assert f'\nurl = "{receiver.url}"\n' in setup.config.read_text()
    assert "# retry_for = " in setup.config.read_text()
    assert (setup.token.read_text(), setup.token.stat().st_mode & 0o777) == (receiver.secret + "\n", 0o600)
    assert "Sent report" in said and receiver.secret not in said
    assert "nothing reports by itself" in said and f"{AGENT} daemon --config {setup.config}" in said


def test_the_environment_can_give_both_and_a_repeat_needs_neither(setup, receiver):
    assert setup(UPDATE_AGENT_URL=receiver.url, UPDATE_AGENT_TOKEN=receiver.secret)[0] == 0
    written = [path.stat().st_ctime_ns for path in (setup.config, setup.token)]
    status, said = setup()
    assert status == 0
    assert "Nothing needed changing" in said and "Sent report" in said
    assert [path.stat().st_ctime_ns for path in (setup.config, setup.token)] == written


def test_in_a_terminal_it_asks_for_the_token_and_does_not_show_it(setup, receiver):
    ours, theirs = pty.openpty()
    with open(ours, "r+b", 0) as terminal, open(theirs, "rb"):
        with setup.start("--url", receiver.url, stdin=theirs) as process:
            assert process.stdout.read(5) == b"Token"
            terminal.write(receiver.secret.encode() + b"\n")
            said = process.stdout.read()
        os.set_blocking(ours, False)
        assert receiver.secret.encode() not in said + (terminal.read() or b"")
    assert (process.returncode, setup.token.read_text().strip()) == (0, receiver.secret)


def test_a_pipe_that_stays_silent_does_not_hold_up_a_repeat(setup, receiver):
    setup.token.write_text(receiver.secret)
    setup.token.chmod(0o644)
    with setup.start("--url", receiver.url, stdin=subprocess.PIPE) as process:
        assert process.wait(60) == 0
    assert setup.token.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_token_as_windows_pipes_it_is_the_same_token(setup, receiver, encoding):
    assert setup("--url", receiver.url, stdin=f" {receiver.secret}\r\n".encode(encoding))[0] == 0
    assert setup.token.read_text() == receiver.secret + "\n"


def test_a_new_token_replaces_the_old_one_only_if_it_works(setup, receiver):
    setup.config.write_text('hostname = "rotating"\n')
    old = receiver.token("rotating")
    setup("--url", receiver.url, stdin=old)
    for wrong in ("mistyped", receiver.read_token):
        status, said = setup(stdin=wrong)
        assert (status, setup.token.read_text().strip()) == (2, old)
        assert "Nothing was changed" in said
    new = receiver.run("token", "rotate", "rotating")
    assert (setup(stdin=new)[0], setup.token.read_text()) == (0, new)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ('# ours\ntags = ["a"]', '# ours\ntags = ["a"]\n[server]\nURL\n'),
        ('[server] # ours\nretry_for = "1s"\n', '[server] # ours\nURL\nretry_for = "1s"\n'),
        ("# [server]\n[ server ]\n", "# [server]\n[ server ]\nURL\n"),
        ("\ufeff[server]\r\nURL\r\n", "\ufeff[server]\r\nURL\r\n"),
    ],
)
def test_an_existing_config_is_kept_and_only_gains_a_missing_url(setup, receiver, before, after):
    line = f'url = "{receiver.url}"'
    managed = setup.config.with_name("managed.toml")
    managed.write_bytes(before.replace("URL", line).encode())
    managed.chmod(0o640)
    setup.config.symlink_to(managed)
    assert setup("--url", receiver.url + "/", stdin=receiver.secret)[0] == 0
    assert managed.read_bytes().decode() == after.replace("URL", line)
    assert managed.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(
    ("config", "url", "stdin", "cause"),
    [
        (None, None, "secret", "--url https://"),
        (None, "updates.example.com", "secret", "--url must be an address"),
        (None, "http://me:hunter2@127.0.0.1", "secret", "must hold no login"),
        (None, "{}/wrong", "secret", "No receiver is at that address"),
        (None, "{}", "", "No token was given"),
        (None, "{}", "Token: hunter2", "Standard input must hold the token alone"),
        (None, "{}", b"\xff\xff", "Standard input must hold the token alone"),
        ("nonsense", "{}", "secret", "not valid TOML"),
        ('[server]\nurl = "http://127.0.0.1:1"', "{}", "secret", "already sends to http://127.0.0.1:1,"),
        ('server = { retry_for = "1s" }', "{}", "secret", "names no receiver. Add url = "),
    ],
)
def test_bad_input_changes_nothing(setup, receiver, config, url, stdin, cause):
    if config:
        setup.config.write_text(config)
    status, said = setup(*(["--url", url.format(receiver.url)] if url else []), stdin=stdin)
    assert status == 2
    assert cause in said and "hunter2" not in said
    assert not setup.token.exists()
    assert (setup.config.read_text() if setup.config.exists() else None) == config


def test_with_the_receiver_away_it_sets_up_and_keeps_the_report(setup, host):
    setup.config.write_text('[server]\nretry_for = "0s"\ntoken_file = "secrets/agent"\n')
    status, said = setup("--url", f"http://127.0.0.1:{free_port()}", stdin="secret")
    assert (status, len(host.waiting())) == (3, 1)
    assert "has no report yet" in said
    assert (host.folder / "secrets/agent").read_text() == "secret\n"


@pytest.mark.parametrize("program", [[AGENT], [sys.executable, "-m", "agent"]])
def test_a_dry_run_needs_no_token_and_touches_nothing(setup, host, program):
    before = sorted(host.folder.rglob("*"))
    status, said = setup("--url", f"http://127.0.0.1:{free_port()}", "--dry-run", program=program)
    assert status == 0, said
    assert f"Would write {setup.config}" in said and f"Would write {setup.token}" in said
    assert sorted(host.folder.rglob("*")) == before


def test_a_dry_run_tells_of_the_very_steps_that_setup_then_takes(setup, receiver):
    planned = setup("--url", receiver.url, "--dry-run", stdin=receiver.secret)[1]
    taken = setup("--url", receiver.url, stdin=receiver.secret)[1]
    steps = re.findall("^Done: (.*)", taken, re.M)
    assert re.findall("^Would (.*)", planned, re.M) == [
        *steps,
        f"send a report to {receiver.url}/api/v1/report",
    ]
    assert "installs no units" in planned and "/etc/systemd" not in planned


def test_tags_and_a_hostname_change_nothing_else_in_a_config(setup, receiver):
    assert setup("--url", receiver.url, "--tag", "prod", "--tag", "eu", stdin=receiver.secret)[0] == 0
    setup.config.write_text(first := setup.config.read_text() + "# Mine\n")
    assert '\ntags = ["prod", "eu"]\n' in first
    assert "Nothing needed changing" in setup("--tag", "prod", "--tag", "eu")[1]
    assert "Nothing needed changing" in setup()[1]
    status, said = setup("--tag", "", "--hostname", "shop-01")
    assert status == 0 and "shop-01 is another machine than" in said
    assert setup.config.read_text().replace('hostname = "shop-01"\n', "") == first.replace('"prod", "eu"', "")


@pytest.mark.parametrize(
    "flag", [("--tag", "x" * 101), ("--tag", "a\nb"), ("--hostname", " "), ("--ca-file", "/")]
)
def test_a_wrong_flag_changes_nothing(setup, receiver, flag):
    status, said = setup("--url", receiver.url, *flag, stdin=receiver.secret)
    assert (status, setup.config.exists()) == (2, False) and flag[0] in said
