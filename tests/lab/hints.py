"""Pasting a hint, as an admin would."""

import os
import shutil
import subprocess


def runnable(hint):
    return "\n".join(line for line in (hint or "").splitlines() if not line.startswith("#"))


def comments(hint):
    return "\n".join(line for line in (hint or "").splitlines() if line.startswith("#"))


def paste(hint, answers="y\n" * 50, cwd="/", **env):
    """The whole hint in bash, with `answers` typed at its questions."""
    env = {**os.environ, **{name: str(value) for name, value in env.items()}}
    return subprocess.run(
        ["bash", "-c", hint], input=answers, cwd=cwd, env=env, capture_output=True, text=True
    )


def without_sudo(monkeypatch):
    """Hints are then made as on a host that lacks sudo, whatever this one has."""
    _sudo_is(monkeypatch, None)


def with_sudo(monkeypatch):
    _sudo_is(monkeypatch, "/usr/bin/sudo")


def _sudo_is(monkeypatch, path):
    which, known = shutil.which, {"sudo": path, "doas": None}
    monkeypatch.setattr(
        shutil, "which", lambda name, *more, **options: known.get(name, which(name, *more, **options))
    )
