"""The first release offered `checkers.toolkit.http` under this name."""

from checkers.toolkit.http import *  # noqa: F403
from checkers.toolkit.http import __all__ as __all__
