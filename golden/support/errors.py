"""The one error that an external tool raises."""


class ToolError(Exception):
    """A tool is missing or has failed. The message says which, and what to do about it."""
