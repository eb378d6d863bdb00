"""The release number of the agent and the receiver."""

__version__ = "0.3.0"
