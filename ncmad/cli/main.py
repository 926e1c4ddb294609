"""The entry point: runs a command, and turns errors into one line and an exit status.

It imports little until the signals are caught, so that an early Ctrl-C is as quiet as a late one.
"""

import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from itertools import takewhile
from typing import TYPE_CHECKING, Any

from ncmad.cli.signals import Interruption, signals_held
from ncmad.cli.streams import flush_or_discard, prepare_streams, tell
from ncmad.daemon.priority import journal_prefix
from ncmad.errors import InputError, RunError, printable

if TYPE_CHECKING:
    from argparse import Namespace
    from contextlib import AbstractContextManager


def parse(words: Sequence[str]) -> "tuple[str, Namespace]":
    """The command's handler, and the values of its options."""
    with signals_held():
        from ncmad.cli.arguments import read_command
    return read_command(words)


def _outputs_apart(values: "Namespace") -> "AbstractContextManager[object]":
    with signals_held():
        from ncmad.cli.outputs import keep_apart
    return keep_apart(values)


def _call(handler: str, values: "Namespace") -> int:
    if "-" in getattr(values, "paths", ()) and sys.stdin is None:
        raise InputError("-: standard input is closed")
    if "log_level" not in values:  # a daemon puts them in its log
        for warning in values.warnings:
            tell(f"ncmad: warning: {printable(warning)}", sys.stderr)
    module, function = handler.split(":")
    with signals_held():
        gc.disable()  # imports make no garbage, and looking for it took a tenth of the start
        try:
            command = getattr(import_module(f"ncmad.cli.{module}"), function)
        finally:
            gc.enable()
    status = command(values)  # only `shell` returns an exit status
    sys.stdout.flush()
    return status or 0


def _system_cause(error: OSError) -> str:
    """Empty if the reader of our output has gone, as `head` does."""
    if isinstance(error, BrokenPipeError):
        return ""
    text = error.strerror or str(error)
    if error.filename:
        return f"{os.fsdecode(error.filename)}: {text}"
    try:
        os.getcwd()
    except FileNotFoundError:
        return "the current folder has been deleted"
    return text


def _run(words: Sequence[str], interruption: Interruption) -> int:
    details: dict[str, Any] = {}
    as_json = "--json" in takewhile("--".__ne__, words)
    lasting = bool(words) and words[0] in ("sink", "phy")
    try:
        interruption.arm()
        handler, values = parse(words)
        as_json = getattr(values, "json", False)
        lasting = lasting or bool(getattr(values, "watch", None) and not values.paths)
        with _outputs_apart(values):
            return _call(handler, values)
    except InputError as error:
        status, cause = 2, str(error)
    except RunError as error:
        status, cause, details = 1, str(error), error.details
    except MemoryError:
        status, cause = 1, "out of memory"
    except OSError as error:
        status, cause = 1, _system_cause(error)
    except (KeyboardInterrupt, Exception) as error:
        # A library may turn the interruption into an error of its own.
        if not (isinstance(error, KeyboardInterrupt) or interruption.happened):
            raise
        if lasting:
            return 0
        status, cause = 1, "interrupted"
    if cause:
        tell(f"{journal_prefix('error')}ncmad: {printable(cause)}", sys.stderr)
    if cause and as_json:
        import json

        tell(json.dumps({"ok": False, "error": cause, **details}))
    return status


def main(words: Sequence[str] | None = None) -> int:
    # The matrices are small, and idle BLAS threads would spin on the cores that the work needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    prepare_streams()
    interruption = Interruption()
    try:
        return _run(sys.argv[1:] if words is None else words, interruption)
    except KeyboardInterrupt:  # while it was reporting another error
        return 1
    finally:
        interruption.disarm(exiting=words is None)
        flush_or_discard(sys.stdout)
        flush_or_discard(sys.stderr)
        if words is None:
            gc.freeze()  # the process is ending, so a last collection would only delay that
