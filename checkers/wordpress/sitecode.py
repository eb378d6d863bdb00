"""Asking a site itself, so that the updaters of its premium plugins and themes answer."""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path

from checkers import CheckError, Deadline, User, run
from checkers.wordpress.directory import Offer, read_offers
from checkers.wordpress.inventory.installed import Kind
from checkers.wordpress.inventory.site import Site
from checkers.wordpress.inventory.site_files import real_path
from protocol.text import redact, shorten

_SCRIPT = Path(__file__).with_name("ask_site.php")
_MARK = "\nupdate-agent-answer:"


@dataclass(frozen=True)
class SiteAnswer:
    offers: dict[Kind, dict[str, Offer]]
    unreachable: list[str]
    """The hosts that the site's updaters asked in vain."""


def ask_site(site: Site, user: User | None, deadline: Deadline) -> SiteAnswer:
    """Raises CheckError, with a message that follows a colon."""
    if not (php := shutil.which("php")):
        raise CheckError("php is not installed. Install PHP's command line, or turn run_site_code off.")
    env = {"SITE_CORE": str(real_path(site.core)), "SITE_HOST": site.host or "localhost"}
    # On standard input, since the site's owner may be unable to read where the agent is installed.
    output = run([php], deadline, env=env, inherit_env=False, stdin=_SCRIPT.read_text("utf-8"), user=user)
    _, marked, rest = output.stdout.rpartition(_MARK)
    try:
        answer = json.loads(rest.partition("\n")[0]) if marked else {"error": f"exit status {output.code}"}
        if "error" in answer:
            cause = shorten(redact(str(answer["error"])), 300).rstrip(".")
            raise CheckError(f"it stopped early ({cause}). Repair the site, or turn run_site_code off.")
        return SiteAnswer(
            {"plugin": read_offers(*answer["plugins"]), "theme": read_offers(*answer["themes"])},
            [shorten(str(host), 100) for host in answer["unreachable"]],
        )
    except (ValueError, LookupError, TypeError, RecursionError):
        raise CheckError("its answer was garbled. Repair the site, or turn run_site_code off.") from None
