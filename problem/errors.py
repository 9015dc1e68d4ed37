"""The one error that bad input raises."""


class InputError(ValueError):
    """Something the user wrote cannot be used. The message names the file, the key and the cause."""

    def __init__(self, source: str, key: str, cause: str) -> None:
        super().__init__(source, key, cause)
        self.source = source
        self.key = key
        self.cause = cause

    def __str__(self) -> str:
        return ": ".join(part for part in (self.source, self.key, self.cause) if part)
