import os
import pty
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import requests

pytestmark = pytest.mark.system


def test_make_run_prints_a_link_that_signs_in_once(tmp_path):
    for folder in "scripts", ".demo":
        (tmp_path / folder).mkdir()
    script = shutil.copy(Path(__file__).parents[4] / "scripts/demo.py", tmp_path / "scripts")
    (tmp_path / ".demo/config.toml").write_text('hostname = "trial"\ncheckers = ["distro"]\n')
    ours, theirs = pty.openpty()
    with subprocess.Popen([sys.executable, script], stdin=theirs, stdout=theirs, stderr=theirs) as demo:
        os.close(theirs)
        try:
            shown = b""
            while b"Ctrl-C" not in shown:
                shown += os.read(ours, 4096)
            link = re.search(r"http://\S+/login\?code=\S+", shown.decode())[0]
            with requests.Session() as browser:
                browser.trust_env = False
                first, second = browser.get(link), browser.get(link)
        finally:
            demo.terminate()
    os.close(ours)
    assert ">trial</a>" in first.text and ">Admin</a>" in first.text
    assert second.status_code == 401
