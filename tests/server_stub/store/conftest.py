import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from tests.lab.tools import missing, need, need_root


class SmallDisk:
    def __init__(self, folder):
        self.folder = Path(folder)

    def fill(self, but=0):
        with suppress(OSError), (self.folder / "filler").open("wb", buffering=0) as filler:
            for _ in range(7000):
                filler.write(bytes(4096))
        with (self.folder / "filler").open("r+b") as filler:
            filler.truncate(filler.seek(0, 2) - but)

    def clear(self):
        (self.folder / "filler").unlink()


@pytest.fixture
def small_disk(system_test):
    need_root()
    with tempfile.TemporaryDirectory() as folder:  # not under pytest's, which PostgreSQL's user cannot enter
        if subprocess.run(
            [need("mount"), "-t", "tmpfs", "-o", "size=24m,mode=700", "small", folder]
        ).returncode:
            missing("the right to mount a tmpfs")
        yield SmallDisk(folder)
        subprocess.run([need("umount"), "--lazy", folder], check=True)
