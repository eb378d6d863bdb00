"""Writes docs/settings.md from the settings' models. `make docs` runs it."""

from pathlib import Path

from agent.config.reference import settings_reference

HEAD = """# Settings

Every key of the agent's config file. [The agent](agent.md#config) says where that file is.
`make docs` writes this page from the settings' own models.

"""

Path(__file__).parents[1].joinpath("docs/settings.md").write_text(HEAD + settings_reference())
