"""Settings that a container carries as labels."""

from pydantic import ValidationError

from checkers import CheckError
from checkers.docker import DockerSettings, NewerTagsSetting
from checkers.docker.inventory.engine import Container
from protocol.text import shorten

_ENABLE, _NEWER_TAGS = "update-agent.enable", "update-agent.newer-tags"


def is_enabled(container: Container) -> bool:
    """Raises CheckError, as does `newer_tags`."""
    return _value(container, _ENABLE, words=False) is not False


def newer_tags(container: Container, default: NewerTagsSetting) -> NewerTagsSetting:
    value = _value(container, _NEWER_TAGS, words=True)
    return default if value is None else value


def _value(container: Container, label: str, *, words: bool) -> NewerTagsSetting | None:
    text = container.labels.get(label)
    # A container inherits its image's labels, and no publisher may switch the check off.
    if text is None or text == container.image.labels.get(label):
        return None
    try:
        # In Compose's list of labels, quotes become part of the value.
        value = DockerSettings.model_validate({"newer_tags": text.strip("\"' \r\n\t")}).newer_tags
        if words or isinstance(value, bool):
            return value
    except ValidationError:
        pass
    choices = "true, false or same-major" if words else "true or false"
    raise CheckError(f'The label {label} is "{shorten(text, 40)}". Set it to {choices}.')
