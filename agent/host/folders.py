"""Where the agent keeps its config, its state and its cache."""

import os
from pathlib import Path

_NAME = "update-agent"
SYSTEM_CONFIG = Path("/etc", _NAME, "config.toml")


def default_config() -> Path:
    """The user's own config file where there is one, else the system's. It need not exist."""
    if os.geteuid() == 0 and os.path.exists(SYSTEM_CONFIG):
        return SYSTEM_CONFIG
    own = _users("config") / "config.toml"
    return own if os.path.exists(own) else SYSTEM_CONFIG


def state_dir() -> Path:
    return _folder("UPDATE_AGENT_STATE_DIR", "/var/lib", "state")


def cache_dir() -> Path:
    return _folder("UPDATE_AGENT_CACHE_DIR", "/var/cache", "cache")


def _folder(variable: str, roots_parent: str, kind: str) -> Path:
    if named := os.environ.get(variable):
        return Path(named).absolute()
    return Path(roots_parent, _NAME) if os.geteuid() == 0 else _users(kind)


def _users(kind: str) -> Path:
    from platformdirs import PlatformDirs

    return Path(getattr(PlatformDirs(_NAME), f"user_{kind}_dir"))
