"""The caller's mistakes, the peer's, and failures of the work itself are different exceptions."""

from collections.abc import Callable
from typing import Any


class InputError(ValueError):
    """An argument or a file from the user is wrong. Commands exit with status 2."""


class RunError(Exception):
    """The work was well specified but could not be done. Commands exit with status 1."""

    def __init__(self, cause: str, details: dict[str, object] | None = None) -> None:
        super().__init__(cause)
        self.details = details or {}


class PeerError(Exception):
    """A peer sent something that the protocol forbids."""


def call_users_code(name: str, slot: int, method: Callable[..., Any], *arguments: object) -> Any:
    """Whatever it raises becomes a `RunError` that says which method failed, and in which slot."""
    try:
        return method(*arguments)
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # SystemExit would end a worker thread without a word
        raise RunError(f"{name} raised {error!r} in slot {slot}") from error


def printable(text: object) -> str:
    """`text` on one line, with everything that could steer a terminal escaped."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))
