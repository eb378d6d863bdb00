"""Running containers whose image has changed in its registry."""

from typing import Literal

from pydantic import Field, TypeAdapter, ValidationError, field_validator

from checkers import Applies, Checked, HintFromCheck, Settings
from checkers.docker.inventory import sockets

__all__ = ["Docker"]

NewerTagsSetting = bool | Literal["same-major"]


class DockerSettings(Settings):
    exclude: list[str] = Field(
        default=[],
        description='Containers to leave out, as shell patterns for their name or image, such as "buildx_*".',
    )
    newer_tags: NewerTagsSetting = Field(
        default=False,
        description="Also offer the highest tag of the same shape, such as 17.2-alpine for 16.3-alpine. "
        'With "same-major", only within 16.',
    )
    packages: bool = Field(
        default=False,
        description="Read the dpkg, apk or rpm packages inside each container into the inventory.",
    )

    @field_validator("newer_tags", mode="before")
    @classmethod
    def _one_choice(cls, value: object) -> object:
        """Left alone, pydantic would complain once for each kind of value."""
        if str(value).lower().replace("_", "-") == "same-major":
            return "same-major"
        try:
            return TypeAdapter(bool).validate_python(value)
        except ValidationError:
            raise ValueError('must be true, false or "same-major"') from None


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

    def check_with_hint(self) -> Checked:
        from checkers.docker.check import check

        return check(self.settings, self.context)
