import os
import pwd
import socket
from pathlib import Path

import pytest

from checkers.toolkit import files
from checkers.toolkit.files import homes, read_regular


def test_reads_at_most_the_limit_and_follows_links(tmp_path):
    (tmp_path / "file").write_bytes(b"0123456789")
    (tmp_path / "link").symlink_to("file")
    (tmp_path / "empty").touch()
    assert read_regular(tmp_path / "file", 4) == b"0123"
    assert read_regular(tmp_path / "link", 2**40) == b"0123456789"
    assert read_regular(tmp_path / "empty", 4) == b""


@pytest.mark.parametrize("portable_python", [False, True])
def test_an_unnamed_file_is_read_by_descriptor_or_path(monkeypatch, portable_python):
    if portable_python:
        monkeypatch.delattr(os, "memfd_create", raising=False)
    with open(files.unnamed_file(b"secret"), "rb") as file:
        assert Path(f"/proc/self/fd/{file.fileno()}").read_bytes() == file.read() == b"secret"
        assert os.fstat(file.fileno()).st_nlink == 0


@pytest.mark.parametrize("name", ["fifo", "folder", "socket", "device", "loop", "absent"])
def test_refuses_anything_but_a_regular_file(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    os.mkfifo("fifo")
    os.mkdir("folder")
    os.symlink("/dev/zero", "device")
    os.symlink("loop", "loop")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind("socket")
    with pytest.raises(OSError) as raised:
        read_regular(name, 10)
    assert raised.value.filename == name
    assert isinstance(raised.value, FileNotFoundError) == (name == "absent")


def test_a_file_of_the_kernel_is_not_read():
    assert read_regular("/proc/self/status", 100) == b""


def test_root_searches_the_homes_of_people_and_services_once_each(tmp_path, monkeypatch):
    for name in ("root", "service", "nobody", "home/local", "home/ldap", "home/lost+found", "elsewhere"):
        (tmp_path / name).mkdir(parents=True)
    accounts = {0: "root", 901: "service", 65534: "nobody", 1000: "home/local", 1001: "elsewhere"}
    accounts |= {
        1002: "absent",
        1003: "/",
        1004: "home/local",
        1: "/usr/sbin",
        2: "/bin",
        3: "/dev",
        4: "/tmp",
    }
    users = [
        pwd.struct_passwd(("", "", uid, uid, "", str(tmp_path / to), "")) for uid, to in accounts.items()
    ]
    monkeypatch.setattr(pwd, "getpwall", lambda: users)
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setattr(files, "_HOME_FOLDER", tmp_path / "home")
    assert homes() == [
        tmp_path / name for name in ("root", "service", "home/local", "elsewhere", "home/ldap")
    ]


def test_anyone_else_searches_their_own_home(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert homes() == [Path(tmp_path)]
