"""Writes docs/dashboard.png: the fleet page of a made-up fleet, in real Chromium."""

import shutil
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

from tests.lab.showcase import showcase  # noqa: E402


def main() -> None:
    program = "chromium-headless-shell"
    chromium = shutil.which(program) or sys.exit(f"Install Chromium first: apt install {program}")
    with tempfile.TemporaryDirectory() as folder, showcase(folder) as site, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(
            viewport={"width": 1180, "height": 900}, device_scale_factor=1.5
        )
        page.goto(site.sign_in_link())
        page.screenshot(path=ROOT / "docs/dashboard.png")


if __name__ == "__main__":
    main()
