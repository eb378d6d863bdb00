"""Where pip would look for an environment's packages, and with which logins."""

import os
import re
import shlex
from pathlib import Path
from urllib.parse import unquote, urlsplit

from checkers import CheckError
from checkers.python.config import Setting, default_index, read_settings
from checkers.python.inventory import Environment
from checkers.toolkit.owned_files import OwnedFiles
from checkers.toolkit.projects import logins
from checkers.toolkit.projects.route import Route

Source = Route | Path
_TRUE = ("y", "yes", "t", "true", "on", "1")


class Access:
    """Raises CheckError when a setting cannot be followed: going on could ask the wrong index."""

    def __init__(self, environment: Environment) -> None:
        self._environment = environment
        self._layers = read_settings(environment)
        self._netrcs = _netrcs(environment.uid)
        self.indexes: list[Source] = []
        """The main one first."""
        if not ((off := self._get("no-index")) and off.value.lower() in _TRUE):
            main = self._get("index-url") or default_index(environment)
            self.indexes = [self._source(each) for each in (main, *self._list("extra-index-url"))]
        self.links = [self._source(each, is_index=False) for each in self._list("find-links")]
        declared = environment.declared
        place = f"the lock file in {declared.folder}"
        self._locked = {
            url: self._source(Setting(url, place, False)) for url in set(declared.indexes.values()) if url
        }

    def indexes_for(self, name: str) -> list[Source]:
        """A lock knows where a package came from, and no other index hears of it."""
        if not (locked := self._locked.get(self._environment.declared.indexes.get(name, ""))):
            return self.indexes
        return [next((known for known in self.indexes if _address(known) == _address(locked)), locked)]

    def _get(self, key: str, *, only_own: bool = False) -> Setting | None:
        found = (layer[key] for layer in self._layers if key in layer)
        return next((setting for setting in found if setting.is_own or not only_own), None)

    def _list(self, key: str, *, only_own: bool = False) -> list[Setting]:
        """A requirements file adds to what pip's settings list."""
        required, *others = ([layer[key]] if key in layer else [] for layer in self._layers)
        settings = [each for one in others for each in one if each.is_own or not only_own][:1]
        settings += [] if only_own else required
        return [setting._replace(value=word) for setting in settings for word in setting.value.split()]

    def _source(self, setting: Setting, *, is_index: bool = True) -> Source:
        written = setting.value
        if written.startswith("file:") or (
            "://" not in written and (not is_index or written.startswith("/"))
        ):
            return self._environment.declared.folder / unquote(
                written.removeprefix("file:").removeprefix("//")
            )
        if "${" in written:
            raise CheckError(
                f"In {setting.place}, an address uses a variable that the agent cannot fill in. Write it out."
            )
        if not logins.is_address(written):
            raise CheckError(
                f"In {setting.place}, an index is not an http, https or file address. "
                "Write it without quotes, and with no comment on its line."
            )
        url, authorization = logins.split_login(written.rstrip("/") + "/" if is_index else written)
        login = (
            Setting(authorization, setting.place, setting.is_own)
            if authorization
            else self._login(url, setting)
        )
        # Whoever sets the proxy or the CAs could read the login.
        only_own = bool(login and login.is_own)
        proxy, cert = (self._get(key, only_own=only_own) for key in ("proxy", "client-cert"))
        if cert and cert.is_own and not only_own:
            only_own, proxy = True, self._get("proxy", only_own=True)
        return Route(
            url,
            login.value if login else None,
            self._verify(url, only_own),
            cert=(self._pem(cert, secret=True),) * 2 if cert else None,
            proxy=proxy.value if proxy else None,
            login_place=login.place if login else setting.place,
        )

    def _login(self, url: str, chooser: Setting) -> Setting | None:
        for path, is_own, machines in self._netrcs:
            pair = machines.get(urlsplit(url).hostname or "")
            # A netrc names no port, and a stranger can listen on another one of the same host.
            is_usual = url.startswith("https:") and not urlsplit(url).port
            if pair and (not is_own or chooser.is_own or is_usual):
                return Setting(logins.basic(pair.encode(errors="replace")), str(path), is_own)
        return None

    def _verify(self, url: str, only_own: bool) -> bool | str:
        trusted = {each.value.lower() for each in self._list("trusted-host", only_own=only_own)}
        if trusted & {urlsplit(url).hostname, logins.site_of(url)[1]}:
            return False
        return self._pem(cas, secret=False) if (cas := self._get("cert", only_own=only_own)) else True

    def _pem(self, setting: Setting, *, secret: bool) -> str:
        files = self._environment.files if secret and not setting.is_own else OwnedFiles("/", 0)
        if not (file := files.read(os.path.expanduser(setting.value))):
            raise CheckError(
                f"{setting.place} names the certificate {setting.value}, which is missing. Correct it."
            )
        return logins.in_memory(file.text)


def _address(source: Source) -> object:
    return source.url if isinstance(source, Route) else source


def _netrcs(uid: int) -> list[tuple[Path, bool, dict[str, str]]]:
    """The owner's, then the agent's own. Python's netrc module would open the file unguarded."""
    places = [(Path(os.environ.get("NETRC") or logins.own_home() / ".netrc"), True, OwnedFiles("/", 0))]
    if logins.is_stranger(uid) and (home := logins.home_of(uid)):
        places.insert(0, (home / ".netrc", False, OwnedFiles(os.path.realpath(home), uid)))
    return [(path, own, _machines(file.text)) for path, own, files in places if (file := files.read(path))]


def _machines(text: str) -> dict[str, str]:
    """Each host's `name:password`. pip too passes over a file that it cannot parse."""
    try:
        words = iter(shlex.split(re.sub(r"(?m)^[ \t]*#.*", "", text)))
    except ValueError:
        return {}
    entries: list[dict[str, str]] = [{}]
    for word in words:
        entries += [{}] * (word in ("machine", "default"))
        if word in ("machine", "login", "password"):
            entries[-1][word] = next(words, "")
    return {e["machine"]: f"{e.get('login', '')}:{e.get('password', '')}" for e in entries if "machine" in e}
