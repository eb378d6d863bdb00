"""Reading and validating the config file, with the environment over it."""

import os
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from agent.config.known_checkers import Loader, known_checkers
from agent.config.messages import faults, suggest, unknown_key
from agent.config.settings import LATER_KEYS, CoreSettings, Server, report_url
from agent.errors import UsageError
from agent.host import folders
from checkers import Checker, CheckError, Settings
from checkers.discovery import settings_model
from checkers.toolkit.files import decode


class Configured(NamedTuple):
    checker: type[Checker]
    settings: Settings


@dataclass
class Config:
    path: Path
    core: CoreSettings
    known: dict[str, Loader]
    sections: dict[str, Any]
    _loaded: dict[str, Configured | CheckError] = field(default_factory=dict)

    def checker(self, name: str) -> Configured | CheckError:
        """A known checker with its settings, imported on first use, or why it cannot run."""
        if name not in self._loaded:
            self._loaded[name] = self._load(name)
        return self._loaded[name]

    def override(self, name: str, **settings: object) -> None:
        """Change a checker's settings for this run."""
        self.sections[name] = {**self.sections.get(name, {}), **settings}
        self._loaded.pop(name, None)

    def _load(self, name: str) -> Configured | CheckError:
        try:
            checker = self.known[name]()
        except CheckError as error:
            return error
        model = settings_model(checker)
        try:
            return Configured(checker, model.model_validate(self.sections.get(name, {})))
        except ValidationError as error:
            lines = list(faults(error, model, name))
            if name in self.sections:
                raise _invalid(self.path, lines) from None
            return CheckError(f"{'; '.join(lines)}. Add a [{name}] section to {self.path}.")
        except Exception as error:
            return CheckError(f"Its settings model failed: {type(error).__name__}: {error}. Tell its author.")


def config_path(named: Path | None) -> tuple[Path, bool]:
    """The config file to use, and whether the user named it, in which case it must exist."""
    chosen = named or os.environ.get("UPDATE_AGENT_CONFIG")
    return (Path(chosen).absolute(), True) if chosen else (folders.default_config(), False)


def load_config(named: Path | None) -> Config:
    """Raises UsageError."""
    path, required = config_path(named)
    document = _read(path, required)
    known = known_checkers(path.parent / "checkers.d")
    own = {key: value for key, value in document.items() if key in CoreSettings.model_fields}
    for key in LATER_KEYS & known.keys():
        if isinstance(own.get(key), dict):  # the section of a checker so named
            del own[key]
    sections = {key: value for key, value in document.items() if key not in own}
    valid = [*CoreSettings.model_fields, *known]
    if unknown := [unknown_key(key, valid) for key in sections if key not in known]:
        raise _invalid(path, unknown)
    try:
        core = CoreSettings.model_validate(own)
    except ValidationError as error:
        raise _invalid(path, faults(error, CoreSettings)) from None
    if unknown := list(_unknown_checkers(core, known)):
        raise _invalid(path, unknown)
    config = Config(path, core.model_copy(update={"server": _settled(core.server, path)}), known, sections)
    for name in sections:
        config.checker(name)
    return config


def _read(path: Path, required: bool) -> dict[str, Any]:
    try:
        data = path.read_bytes()
    except OSError as error:
        if isinstance(error, FileNotFoundError) and not required:
            return {}
        raise UsageError(
            f"{path}: {error.strerror}. Name a config file that this user can read with --config."
        ) from None
    if sys.version_info >= (3, 11):
        import tomllib
    else:
        import tomli as tomllib
    try:
        return tomllib.loads(decode(data))
    except tomllib.TOMLDecodeError as error:
        raise UsageError(
            f'{path} is not valid TOML: {error}. Write each key once, as key = "value" in straight quotes.'
        ) from None
    except ValueError as error:
        raise UsageError(f"{path}: {error}.") from None


def _unknown_checkers(core: CoreSettings, known: dict[str, Loader]) -> Iterator[str]:
    named = [("checkers", name) for name in core.checkers or []]
    named += [(f"ignore[{n}].checker", rule.checker) for n, rule in enumerate(core.ignore, 1) if rule.checker]
    for key, name in named:
        if name not in known:
            yield f'{key}: there is no checker "{name}". {suggest(name, known)}'


def _settled(server: Server, config: Path) -> Server:
    """With the environment's address, and with paths counted from the config file's folder."""
    changes: dict[str, object] = {
        key: config.parent / os.path.expanduser(path)
        for key in ("token_file", "ca_file")
        if (path := getattr(server, key))
    }
    if address := os.environ.get("UPDATE_AGENT_URL"):
        try:
            changes["url"] = report_url(address)
        except ValueError as error:
            raise UsageError(f"UPDATE_AGENT_URL {error}.") from None
    return server.model_copy(update=changes)


def _invalid(path: Path, lines: Iterable[str]) -> UsageError:
    return UsageError("\n".join(f"{path}: {line}" for line in lines))
