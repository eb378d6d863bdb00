"""Every flag of a command as a variable too: `--stale-after` is `UPDATE_RECEIVER_STALE_AFTER`."""

from typing import Any

import typer
from typer.core import TyperCommand, TyperOption


class FlagsAsVariables(TyperCommand):
    """A flag wins over its variable, and an empty variable counts as unset."""

    def __init__(self, *arguments: Any, **named: Any) -> None:
        super().__init__(*arguments, **named)
        self._options = {one.opts[0]: one for one in self.params if isinstance(one, TyperOption)}
        for flag, option in self._options.items():
            option.envvar = "UPDATE_RECEIVER_" + flag.removeprefix("--").replace("-", "_").upper()

    def invoke(self, ctx: Any) -> Any:
        """The command's own checks blame a flag. Blame the option instead, which names its variable too."""
        try:
            return super().invoke(ctx)
        except typer.BadParameter as error:
            if option := self._options.get(str(error.param_hint)):
                error.param, error.param_hint = option, None
            raise
