"""What can stop a study."""


class InputError(ValueError):
    """A scenario, a channel file or a results folder cannot be used. The message says how to mend it."""


class StudyStoppedError(RuntimeError):
    """A run could not go on. What it finished is kept, and the same call continues from there."""


class BadKeyError(ValueError):
    """A scenario key has a value that does not fit. The loader adds the file and the line."""

    def __init__(self, key: str | tuple[str | int, ...], reason: str) -> None:
        super().__init__(reason)
        self.key = tuple(key.split(".")) if isinstance(key, str) else key
