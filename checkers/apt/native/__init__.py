"""Asking the host's own apt, without letting it write or lock anything of the host's."""
