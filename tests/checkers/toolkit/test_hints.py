"""The builder's scripts, pasted into real shells."""

import os
import pwd
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.output.layout import wrap_command
from checkers.toolkit.hints import MAX_HINT, Script, command
from protocol.text import printable
from tests.lab.hints import paste, runnable, without_sudo
from tests.lab.tools import need, need_root

ME = os.geteuid()
WORDS = st.text(st.sampled_from("a ;&|<>(){}`$'\"\\!#*~é="), min_size=1, max_size=30)


@pytest.fixture(autouse=True)
def no_sudo(monkeypatch):
    without_sudo(monkeypatch)


def test_security_comes_first_and_a_failing_step_stops_no_other():
    script = Script()
    script.run("echo regular")
    script.run("false", "echo unreached", security=True)
    script.run("echo fix", security=True)
    script.run("echo regular")
    assert paste(script.text()).stdout == "fix\nregular\n"


def test_a_question_does_not_eat_the_rest_of_the_paste():
    script = Script()
    script.run("read answer", 'echo "got $answer"')
    script.leave("Not this", "echo left")
    script.run("echo second")
    done = subprocess.run(["bash"], input=script.text() + "\nyes\n", capture_output=True, text=True)
    assert done.stdout == "got yes\nsecond\n"


@settings(max_examples=30)
@given(st.lists(WORDS, min_size=1, max_size=8))
def test_words_stay_words_also_as_the_table_wraps_them(words):
    script = Script()
    script.leave(" ".join(words * 9))
    script.run(command("printf", "%s\\n", *words, user=ME))
    script.run(command("echo", "end", user=ME))
    wrapped = "\n".join(part for line in script.text().splitlines() for part in wrap_command(line, "  "))
    assert paste(wrapped).stdout.splitlines() == [*words, "end"]


@pytest.mark.parametrize("text", ["a; touch x", "$(touch x)", "`touch x`", "it's", "a > x", "a\ntouch x"])
def test_a_comment_does_nothing_in_a_shell_without_comments(tmp_path, text):
    script = Script()
    script.leave(text, command("touch", text, user=ME))
    script.run("echo ran")
    shell = [need("zsh"), "-f", "-i"]
    done = subprocess.run(shell, input=script.text() + "\n", capture_output=True, text=True, cwd=tmp_path)
    assert "ran" in done.stdout.split() and list(tmp_path.iterdir()) == []


def test_a_step_with_a_control_character_is_named_and_not_run():
    script = Script()
    script.run(command("echo", "a\x1b[2J", user=ME))
    assert runnable(script.text()) == ""
    assert "control character" in script.text() and printable(script.text()) == script.text()


@pytest.mark.system
@pytest.mark.parametrize("uid", [0, pwd.getpwnam("nobody").pw_uid, 4321])
def test_root_without_sudo_becomes_the_owner(uid):
    need_root()
    line = command("sh", "-c", 'echo $(id -u) $PWD $A "$PATH"', user=uid, cwd=Path("/usr"), env={"A": "b"})
    assert paste(line).stdout.split()[:3] == [str(uid), "/usr", "b"]
    assert paste(command("printenv", "PATH", user=uid, path=Path("/o p"))).stdout.startswith("/o p:/")


@pytest.mark.parametrize(
    ("tools", "as_root", "as_other"),
    [
        (["sudo", "doas"], "sudo id", "sudo -H -u daemon id"),
        (["doas"], "doas id", "doas -u daemon id"),
        ([], "su - root -c id", "su - root -c 'runuser -u daemon -- id'"),
    ],
)
def test_an_ordinary_user_gets_what_the_host_has(monkeypatch, tools, as_root, as_other):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    monkeypatch.setattr(shutil, "which", lambda name: name in tools)
    assert (command("id"), command("id", user=1), command("id", user=1000)) == (as_root, as_other, "id")


def test_a_step_that_would_be_masked_is_left_out_alone():
    script = Script()
    script.run(command("echo", "https://example.com/?token=hunter2", user=ME))
    script.run("echo other")
    assert paste(script.text()).stdout == "other\n" and "hunter2" not in script.text()


def test_a_script_too_long_for_a_report_keeps_its_most_urgent_steps_whole():
    script = Script()
    for number in range(1000):
        script.leave(f"{number} {'x' * 200}")
        script.run(f": {'x' * 200}", f"echo {number}", security=number == 999)
    ran = paste(script.text()).stdout.split()
    assert len(script.text()) <= MAX_HINT and "Check again" in script.text()
    assert len(ran) > 100 and ran == ["999", *map(str, range(len(ran) - 1))]
