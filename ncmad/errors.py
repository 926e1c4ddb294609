"""The caller's mistakes, the peer's, and failures of the work itself are different exceptions."""


class InputError(ValueError):
    """An argument or a file from the user is wrong. Commands exit with status 2."""


class RunError(Exception):
    """The work was well specified but could not be done. Commands exit with status 1."""

    def __init__(self, cause: str, details: dict[str, object] | None = None) -> None:
        super().__init__(cause)
        self.details = details or {}


class PeerError(Exception):
    """A peer sent something that the protocol forbids."""


def printable(text: object) -> str:
    """`text` on one line, with everything that could steer a terminal escaped."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))
