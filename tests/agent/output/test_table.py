"""What the table starts with, what it folds, and how it words exposure and automatic updates."""

import json
import time

import pytest

from agent.output import table
from agent.output.layout import Page
from protocol import Report
from tests.lab.web import Reply, WebServer

NOW = "2026-11-20T15:00:00Z"
LISTENING = {"exposure": "listening", "used_by": ["nginx (:443)", "sshd (:22)", "cron"]}
RUNNING = {"exposure": "running", "used_by": ["cron"]}
NOT_SAFE = "Not loaded does not mean safe"


def update(name, **fields):
    plain = {"current_version": "1", "new_version": "2", "type": "regular", "priority": "normal"}
    return {"name": name, **plain, **fields}


def fix(name, **fields):
    return update(name, **{"type": "security", "priority": "high", **fields})


def entry(*updates, name="apt", **fields):
    return {"name": name, "summary": "looked", "updates": updates, "update_hint": f"upgrade {name}", **fields}


def shown(*entries, width=80, **options):
    total = sum(len(one["updates"]) for one in entries)
    fields = {"hostname": "h", "timestamp": NOW, "total_updates": total, "has_security": True}
    return table.render(Report.model_validate({**fields, "checkers": entries}), Page(width), **options)


def words(text):
    return " ".join(text.split())


BUSY = [
    entry(
        *(fix(f"lib{number}") for number in range(80)),
        *(update(f"tool{number}") for number in range(30)),
        update("regular-but-open", **LISTENING),
        fix("zlib", **RUNNING),
        fix("sudo", priority="critical"),
        fix("zstd", **LISTENING),
        fix("openssl", priority="critical"),
        fix("libssl3", priority="critical", source_package="openssl", **LISTENING),
    ),
    entry(fix("plugin", source="/srv/site"), fix("mild", priority="low"), name="wordpress"),
]


@pytest.mark.parametrize("width", [80, 200])
def test_a_long_list_starts_with_the_few_that_matter_and_counts_the_rest(width):
    lines = shown(*BUSY, width=width).splitlines()
    assert lines[:8] == [
        "Start with these:",
        "  critical  openssl: loaded by nginx (:443) and sshd (:22)",
        "  high      zstd: loaded by nginx (:443) and sshd (:22)",
        "  critical  sudo: 1 -> 2 [apt]",
        "  high      plugin: 1 -> 2 [/srv/site]",
        "  high      zlib: loaded by cron",
        "  And 81 more security updates and 31 other updates; --all lists them.",
        f"  {NOT_SAFE}: sudo and curl run only now and then.",
    ]


@pytest.mark.parametrize("width", [60, 80, 200])
def test_rows_give_way_until_it_fits_a_screen_and_the_counts_still_add_up(width):
    listening = entry(*(fix(f"lib{number}", **LISTENING) for number in range(50)))
    found = "2 projects found but not checked for updates: /srv/a, /srv/b"
    others = [entry(name=f"c{number}", summary="fine; 2 not checked: a, b (why)") for number in range(9)]
    notes = f"1 update; 3 containers; {'a long note ' * 30}; 4 not checked: a, b, c, d (why)"
    others.append(entry(update("web"), name="docker", summary=notes, error="no socket"))
    text = shown(
        listening, *others, entry(name="npm", summary=found, found=["/srv/a", "/srv/b"]), width=width
    )
    lines = text.partition("To update:")[0].splitlines()
    assert len(lines) < 24 and max(map(len, lines)) <= width
    assert f"And {50 - text.count('loaded by')} more security updates and 1 other" in text
    assert "docker: 1 update; 3 containers; ...; 4 not checked\n" in text
    assert found in words(text) and "Error: no socket" in text
    assert "c7, c8: no updates found; 18 not checked" in words(text)


def test_what_is_critical_or_faces_the_network_is_named_even_when_it_is_folded():
    text = shown(entry(*(fix(f"p{n:02}", **LISTENING) for n in range(12)), fix("sudo", priority="critical")))
    assert "\n  Among them: 1 critical (sudo), 4 facing the network.\n" in text


def test_where_nothing_is_seen_loaded_no_arbitrary_package_is_put_first():
    text = shown(entry(*(fix(f"lib{number}") for number in range(30)), fix("sudo", priority="critical")))
    assert text.startswith("Start with these:\n  critical  sudo: 1 -> 2 [apt]\n  And 30 more security")


def test_all_has_every_package_with_its_exposure():
    text = shown(*BUSY, everything=True)
    assert text.startswith("Start with these:\n  critical  openssl: loaded by") and NOT_SAFE in text
    assert all(f" {one['name']} " in text for each in BUSY for one in each["updates"])
    assert "regular-but-open 1 -> 2 loaded by nginx (:443) and sshd (:22)" in words(text)


@pytest.mark.parametrize("width", [80, 200])
@pytest.mark.parametrize(
    ("old", "new", "phasing", "cause"),
    [
        ("old ld-linux-x86-64.so.2, libc.so.6", "libc6 2.36-9+deb12u15", "needs restart", "the old libc6"),
        (
            "old a, b and 4 more",
            "libc6 2.36-9, perl 5.36 and 1 more",
            "needs restart",
            "the old libc6 and more",
        ),
        ("old libown.so", "on disk", "needs restart", "old libown.so"),
        ("6.1.0-28-amd64", "6.1.0-30-amd64", "needs reboot", "6.1.0-28-amd64"),
        ("running", "1.14.10-1", "needs reboot", "the old version"),
    ],
)
def test_a_restart_names_what_it_still_runs(old, new, phasing, cause, width):
    due = fix("app.service", current_version=old, new_version=new, phasing=phasing)
    text = shown(*BUSY, entry(due, name="restart"), width=width)
    assert f"  high      app.service: {phasing}, still runs {cause}\n" in text
    assert text.partition("To update:")[0].count("\n") < 24


def test_a_short_list_is_shown_whole():
    text = words(shown(entry(fix("openssl", **LISTENING), update("vim"))))
    assert "openssl: loaded by nginx" in text and "vim 1 -> 2" in text and "--all" not in text


def test_a_long_list_in_which_nothing_stands_out_is_folded_too():
    text = shown(entry(*(update(f"tool{number}") for number in range(30))))
    assert text.count("tool") == 3 and "And 27 other updates" in text and NOT_SAFE not in text


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"exposure": "running"}, "a: running now"),
        ({"exposure": "listening"}, "a: faces the network"),
        ({**LISTENING, "type": "image", "priority": "critical"}, "a: used by nginx (:443) and sshd (:22)"),
        ({"exposure": "running", "used_by": list("vwxyz")}, "a: loaded by v, w, x and more"),
        ({**RUNNING, "phasing": "held", "automatic": True}, "a: loaded by cron [held, automatic]"),
    ],
)
def test_exposure_in_words(fields, expected):
    assert f"{expected}\n" in shown(entry(fix("a", **fields)))


@pytest.fixture
def in_berlin(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("state", "count", "expected"),
    [
        ({"next_run_at": "2026-11-21T05:02:00Z"}, 38, "38 install themselves tomorrow at about 06:00"),
        ({"next_run_at": "2026-11-20T17:37:00Z"}, 1, "1 installs itself today at about 18:40"),
        ({"next_run_at": "2026-11-20T22:58:00Z"}, 2, "2 install themselves tomorrow at about 00:00"),
        ({"next_run_at": "2026-11-27T05:00:00Z"}, 2, "2 install themselves on 27 November at about 06:00"),
        ({"next_run_at": "2026-11-20T05:00:00Z"}, 2, "2 install themselves with the next automatic run"),
        ({"next_run_at": "9999-12-31T23:59:00Z"}, 2, "2 install themselves with the next automatic run"),
        ({}, 0, "automatic updates are on, but will install none of these"),
        ({"enabled": False}, 2, "automatic updates are off"),
        ({"failure": "why"}, 2, "automatic updates are failing: why"),
        (
            {"failure": "why", "last_success_at": "2026-11-13T23:30:00Z"},
            2,
            "automatic updates have failed since 14 November: why",
        ),
        (
            {"failure": "why", "last_success_at": "2025-11-14T12:00:00Z"},
            2,
            "automatic updates have failed since 14 November 2025: why",
        ),
    ],
)
def test_automatic_updates_in_words(in_berlin, state, count, expected):
    updates = [fix(f"p{number}", automatic=number < count) for number in range(40)]
    text = shown(entry(*updates, automatic_updates={"enabled": True, **state}))
    assert f"apt: looked\n  {expected}\n\n" in text


def test_the_table_and_the_doctor_warn_of_a_failure_and_of_an_ignored_update_but_exit_0(host):
    state = {"enabled": True, "failure": "a conffile \x1bprompt"}
    host.finds({"name": "db", "automatic": True, "used_by": ["\x1b[2J"]}, automatic_updates=state)
    run, doctor = (host.run(name, config='[[ignore]]\nname = "db"') for name in ("run", "doctor"))
    for text in (
        "automatic updates are failing: a conffile \\x1bprompt",
        "ignored here, but automatic updates",
    ):
        assert text in words(run.stdout) and f"warn demo {text}" in words(doctor.stdout)
    assert "will install all the same: db" in words(run.stdout)
    assert (run.returncode, doctor.returncode) == (0, 0)


def test_a_strangers_names_of_services_stay_text(host):
    host.finds(fix("a", exposure="running", used_by=["\x1b[2J" + "x" * 300]))
    assert "loaded by \\x1b[2J" in words(host.run("run").stdout)


def test_security_narrows_the_table_and_its_commands_but_not_the_report(host):
    check = "result = Result()\nresult.add('fix', '1', '2', type='security')\nresult.add('vim', '1', '2')\n"
    hint = "    return 'install ' + ' '.join(u.name for u in updates) + ' # not %d' % len(unasked(updates))"
    host.plugin("own", f"{check}return result", f"def hint(self, updates):\n{hint}\nChecker.hint = hint")
    host.finds(fix("curl"), "nano", name="mixed", update_hint="upgrade everything")
    host.finds("ed", name="regular", update_hint="upgrade ed")
    with WebServer(lambda _: Reply(201, {"status": "ok", "report_id": 1, "machine_id": 1})) as server:
        done = host.run("run", "--security", UPDATE_AGENT_URL=server.url, UPDATE_AGENT_TOKEN="t")
    assert done.returncode == 0 and "5 updates, 2 security" in done.stdout
    assert not {"vim", "nano", "ed"} & {*done.stdout.split()}
    assert "\n  install fix # not 1\n" in done.stdout and "\n  #   upgrade everything\n" in done.stdout
    [body] = (request.body for request in server.requests)
    sent = {one["name"]: (len(one["updates"]), one["update_hint"]) for one in json.loads(body)["checkers"]}
    assert sent["own"] == (2, "install fix vim # not 0") and sent["regular"] == (1, "upgrade ed")
    assert b"security_hint" not in body


def test_security_never_says_that_a_checker_with_other_updates_has_none():
    others = (entry(update("vim"), name=f"c{number}") for number in range(20))
    assert "c19: no security updates found" in words(shown(*BUSY, *others, security=True))


def test_security_without_a_fix_says_so_and_gives_no_command():
    text = shown(entry(update("vim")), security=True)
    assert text.endswith("h: 1 update.\n\nNo security update was found.\n") and "vim" not in text


def test_security_is_refused_with_a_format_that_it_would_not_change(host):
    done = host.run("run", "--security", "--format", "json")
    assert (done.returncode, done.stdout) == (2, "") and "--security is for the table" in done.stderr
