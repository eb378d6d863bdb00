"""Running containers whose image has changed in its registry."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from pydantic import Field

from checkers.base import Applies, Checker, Context, Result
from checkers.docker import sockets
from checkers.settings import Settings
from protocol.report import Update

if TYPE_CHECKING:
    from checkers.docker.verdict import Finding

__all__ = ["Docker"]


class DockerSettings(Settings):
    exclude: list[str] = Field(
        default=[],
        description='Containers to leave out, as shell patterns for their name or image, such as "buildx_*".',
    )
    newer_tags: bool = Field(
        default=False,
        description="Also offer the highest tag of the same shape, such as 16.10-alpine for 16.3-alpine.",
    )


class Docker(Checker):
    """Running Docker and Podman containers whose image has a newer build."""

    name = "docker"
    _uses_http = True
    settings: DockerSettings

    def __init__(self, settings: DockerSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._listed: list[tuple[Update, Finding]] = []

    def applies(self) -> Applies:
        if found := sockets.find():
            return Applies(True, f"found {', '.join(map(str, found))}")
        if sockets.podman_without_socket():
            return Applies(True, "Podman is running containers")
        return Applies(False, "no Docker or Podman socket, and DOCKER_HOST is not set")

    def check(self) -> Result:
        from checkers.docker.survey import Survey

        survey = Survey(self.context, self.settings.exclude, self.settings.newer_tags)
        survey.run()
        self._listed = survey.listed
        return survey.result

    def hint(self, updates: Sequence[Update]) -> str | None:
        from checkers.docker.hints import hint_for

        return hint_for([finding for update, finding in self._listed if update in updates])
