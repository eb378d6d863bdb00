"""Running containers whose image has changed in its registry."""

from pydantic import Field

from checkers import Applies, Result, Settings
from checkers.docker.inventory import sockets
from checkers.toolkit.hints import HintFromCheck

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


class Docker(HintFromCheck):
    """Running Docker and Podman containers whose image has a newer build."""

    name = "docker"
    preload = ("checkers.toolkit.http",)
    settings: DockerSettings

    def applies(self) -> Applies:
        if found := sockets.find():
            return Applies(True, f"found {', '.join(map(str, found))}")
        if sockets.podman_without_socket():
            return Applies(True, "Podman is running containers")
        return Applies(False, "no Docker or Podman socket, and DOCKER_HOST is not set")

    def check(self) -> Result:
        from checkers.docker.check import check

        result, self._hint = check(self.settings, self.context)
        return result
