"""The registry settings in the files of Yarn, pnpm and Bun, under the keys that npm has for them.

A login whose file does not say where it goes has a key without an address: `@scope:_authToken` is for that
scope's registry, `@:_authToken` for that of any scope, and `_authToken` for the default registry.
"""

import re
import sys
from collections.abc import Iterator
from typing import Any

_Pairs = Iterator[tuple[str, Any]]

_YAML_SETTING = re.compile(r"registr|scope|auth|proxy|ssl|file|\bca\b", re.I)
_WORD = r""""(?:\\.|[^"\\])*"|'[^']*'"""
_YARNRC_LINE = re.compile(rf"({_WORD}|[^\s\"']+?):?\s+({_WORD}|[^\s\"']+)\s*(?:#.*)?")
_BARE_VARIABLE = re.compile(r"^\$(\w+)$")
_YARN_ROUTE = {
    "npmRegistryServer": "registry",
    "npmAlwaysAuth": "always-auth",
    "httpProxy": "httpProxy",
    "httpsProxy": "https-proxy",
    "enableStrictSsl": "strict-ssl",
    "caFilePath": "cafile",
    "httpsCaFilePath": "cafile",
    "httpsCertFilePath": "certfile",
    "httpsKeyFilePath": "keyfile",
}
_PNPM_ROUTE = {
    **{key: key for key in ("registry", "proxy", "httpProxy", "noproxy", "ca", "cafile")},
    "httpsProxy": "https-proxy",
    "noProxy": "noproxy",
    "strictSsl": "strict-ssl",
}


def yarnrc(text: str) -> dict[str, str]:
    """Yarn 1. This and the other readers raise ValueError, whose message quotes nothing of the file."""
    values = {}
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if match := _YARNRC_LINE.fullmatch(line):
            key, value = (word[1:-1] if word[0] in "\"'" else word for word in match.groups())
            values[re.sub(r"^--(?:(?:install|\*)\.)?(?=registry$)", "", key)] = value.replace("\\n", "\n")
        elif "registry" in line and not line.startswith("#"):
            raise ValueError(f'line {number} is not of the form "key" "value"')
    return values


def yarnrc_yml(text: str) -> dict[str, str]:
    return _flat(_yarn(_yaml(text)))


def pnpm_yaml(text: str) -> dict[str, str]:
    return _flat(_pnpm(_yaml(text)))


def bunfig(text: str) -> dict[str, str]:
    if sys.version_info >= (3, 11):
        import tomllib
    else:
        import tomli as tomllib
    try:
        data = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = re.search(r"\(at (line \d+)", str(error))
        raise ValueError(f"{line[1] if line else 'it'} is not valid TOML") from None
    return _flat(_bun(_table(data, "install")))


def _yarn(data: dict[str, Any]) -> _Pairs:
    yield from ((ours, data.get(theirs)) for theirs, ours in _YARN_ROUTE.items())
    yield from _yarn_login("@:", data)
    for url in (registries := _table(data, "npmRegistries")):
        yield from _yarn_login(_login_key(url), _table(registries, url, "an entry of npmRegistries"))
    for name in (scopes := _table(data, "npmScopes")):
        entry = _table(scopes, name, "an entry of npmScopes")
        yield f"{_scope(name)}:registry", entry.get("npmRegistryServer")
        yield from _yarn_login(f"{_scope(name)}:", entry)


def _yarn_login(start: str, entry: dict[str, Any]) -> _Pairs:
    yield f"{start}_authToken", entry.get("npmAuthToken")
    yield f"{start}_auth", entry.get("npmAuthIdent")


def _pnpm(data: dict[str, Any]) -> _Pairs:
    for url in (logins := _table(data, "_auth")):
        for name in (entries := _table(logins, url, "an entry of _auth")):
            token = _table(entries, name, "an entry of _auth").get("authToken")
            if name == "@":
                yield f"{_login_key(url)}_authToken", token
            else:
                yield from ((f"{_login_key(url)}{name}:_authToken", token), (f"{name}:registry", url))
    yield from ((ours, data.get(theirs)) for theirs, ours in _PNPM_ROUTE.items())
    yield from ((key, value) for key, value in data.items() if key.endswith(":registry"))
    for key, entry in _table(data, "registries").items():
        url, names = (key, entry.get("scopes") or []) if isinstance(entry, dict) else (entry, [key])
        if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
            raise ValueError("the scopes in registries are not a list of names")
        for name in names:
            yield "registry" if name in ("default", "@") else f"{_scope(name)}:registry", url


def _bun(install: dict[str, Any]) -> _Pairs:
    yield from ((key, install.get(key)) for key in ("ca", "cafile"))
    scopes = {f"{_scope(name)}:": entry for name, entry in _table(install, "scopes").items()}
    for start, entry in {"": install.get("registry", {}), **scopes}.items():
        written = entry if isinstance(entry, dict) else {"url": entry}
        fields = {key: _BARE_VARIABLE.sub(r"${\1}", str(value)) for key, value in written.items()}
        url = fields.get("url")
        login = f"{_login_key(url)}{start}" if url else start
        yield f"{start}registry", url
        yield f"{login}_authToken", fields.get("token")
        if "username" in fields and "password" in fields:
            yield f"{login}_auth", f"{fields['username']}:{fields['password']}"


def _yaml(text: str) -> dict[str, Any]:
    if not _YAML_SETTING.search(text):  # the parser is slow to import
        return {}
    from ruamel.yaml import YAML
    from ruamel.yaml.error import YAMLError

    try:
        data = YAML(typ="base", pure=True).load(text)
    except (YAMLError, RecursionError, TypeError, ValueError, AssertionError) as error:
        mark = getattr(error, "problem_mark", None)
        raise ValueError(f"{f'line {mark.line + 1}' if mark else 'it'} is not valid YAML") from None
    return _table({"it": data}, "it")


def _table(data: dict[str, Any], key: str, called: str = "") -> dict[str, Any]:
    value = data.get(key)
    if value in (None, "", "null", "~"):
        return {}
    if not (isinstance(value, dict) and all(isinstance(name, str) for name in value)):
        raise ValueError(f"{called or key} is not a table of keys and values")
    return value


def _flat(pairs: _Pairs) -> dict[str, str]:
    values = {}
    for key, value in pairs:
        items = value if isinstance(value, list) else [value or ""]
        if not all(isinstance(item, str) for item in items):
            raise ValueError(f"the value that stands for npm's {key.rpartition(':')[2]} is not text")
        if value:
            values[key] = "\n".join(items)
    return values


def _scope(name: str) -> str:
    return f"@{name.removeprefix('@')}"


def _login_key(url: str) -> str:
    return f"//{url.partition('//')[2].rstrip('/')}/:"
