"""A real daemon with a library to replace under it."""

import gzip
import os
import re
import shutil
import subprocess
from contextlib import contextmanager

from tests.lab.systems import sh, write
from tests.lab.tools import need

PROGRAM = """#include <unistd.h>
int answer(void);
int main(int count, char **words) {
    char c = answer();
    if (count > 1 && chroot(words[1])) return 1;
    return write(1, &c, 1) + read(0, &c, 1);
}"""


def build(folder):
    """lab-daemon, which runs until its input ends, and liblab.so beside it."""
    library = write(folder, "lab.c", "int answer(void) { return 42; }")
    sh(need("gcc"), "-shared", "-fPIC", "-o", folder / "liblab.so", library)
    source = write(folder, "main.c", PROGRAM)
    sh("gcc", "-o", folder / "lab-daemon", source, f"-L{folder}", "-llab", "-Wl,-rpath,$ORIGIN")
    return folder


@contextmanager
def running(*command, **options):
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **options) as process:
        assert process.stdout.read(1) == b"*"
        yield process


def replace(file):
    shutil.copy(file, f"{file}.new")
    os.replace(f"{file}.new", file)


def about(process, updates):
    """Other programs on this machine may need a restart too."""
    return [update for update in updates if str(process.pid) in re.findall(r"\d+", update.source or "")]


def debian_changelog(entries):
    """From (version, suite, change), newest first. All have one date, which thus tells nothing."""
    entry = "x ({}) {}; urgency=low\n\n  * {}\n\n -- A <a@example.com>  Thu, 01 Jan 2026 00:00:00 +0000\n\n"
    return gzip.compress("".join(entry.format(*fields) for fields in entries).encode())
