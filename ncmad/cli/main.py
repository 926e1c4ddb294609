"""The entry point: parses the command line, and turns errors into one line and an exit status."""

import argparse
import io
import json
import os
import re
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from ncmad import __version__
from ncmad.cli.commands import COMMANDS, GROUPS
from ncmad.cli.config import read_config
from ncmad.cli.options import Option, path
from ncmad.errors import InputError, RunError, printable
from ncmad.parsing import blaming


class _Parser(argparse.ArgumentParser):
    def __init__(self, summary: str, example: str, **settings: Any) -> None:
        super().__init__(
            description=summary[0].upper() + summary[1:] + ".",
            epilog=f"example:\n  {example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
            **settings,
        )
        self._negative_number_matcher = re.compile(r"-\.?\d")  # "--snr -5,0" is a value

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def _declare(parser: argparse.ArgumentParser, option: Option) -> None:
    text = option.help.replace("%", "%%")
    if not option.metavar:
        parser.add_argument(option.flag, action="store_const", const="true", help=text)
    elif not option.flag.startswith("-"):
        count = "*" if option.many else "?"
        parser.add_argument(option.flag, nargs=count, metavar=option.metavar, help=text)
    else:
        note = " (required)" * option.required or f" (default: {option.default})"
        text += note * bool(option.required or option.default)
        action = "append" if option.many else "store"
        parser.add_argument(option.flag, action=action, metavar=option.metavar, help=text)


def _explain(words: Sequence[str], group: str) -> NoReturn:
    """Handles a command line that names no command: with help, the version or an error."""
    summary, example = GROUPS.get(
        group, ("linearly-coupled fountain codes for network-coded multiple access", "ncmad run")
    )
    parser = _Parser(summary, example, prog=f"ncmad {group}".strip())
    parser.add_argument("--version", action="version", version=f"ncmad {__version__}")
    choices = parser.add_subparsers(
        title="commands", metavar="COMMAND", required=True, parser_class=argparse.ArgumentParser
    )
    summaries = {name: command.summary for name, command in COMMANDS.items()}
    for name, text in (summaries | {name: text for name, (text, _) in GROUPS.items()}).items():
        if name.rpartition(" ")[0] == group:
            choices.add_parser(name.rpartition(" ")[2], help=text)
    parser.parse_args(words)
    parser.error("no command given")


def parse(words: Sequence[str]) -> tuple[str, argparse.Namespace]:
    grouped = bool(words) and words[0] in GROUPS
    name = " ".join(words[: 1 + grouped])
    if name not in COMMANDS:
        _explain(words[grouped:], words[0] if grouped else "")
    command = COMMANDS[name]
    parser = _Parser(command.summary, command.example, prog=f"ncmad {name}")
    for option in command.options:
        _declare(parser, option)
    rest = words[1 + grouped :]
    # Before Python 3.12, intermixed parsing forgets what follows "--".
    given = vars(parser.parse_args(rest) if "--" in rest else parser.parse_intermixed_args(rest))
    configured = read_config(path(given["config"]), name) if given.get("config") else {}
    values = argparse.Namespace()
    for option in command.options:
        text = given[option.name]
        if text is None or text == []:
            text = configured.get(option.name, option.default)
        label = option.flag if option.flag.startswith("-") else option.metavar
        if text is None and option.required:
            parser.error(f"{label} is required")
        with blaming(label):
            setattr(values, option.name, _value(option, text))
    return command.handler, values


def _value(option: Option, text: str | list[str] | None) -> object:
    if not option.many:
        return option.parse(text) if isinstance(text, str) else None
    values = map(option.parse, [text] if isinstance(text, str) else text or [])
    return [item for value in values for item in (value if isinstance(value, list) else [value])]


def main(words: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if words is None else words
    # The matrices are small, and idle BLAS threads would spin on the cores that the work needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not fail in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    details: dict[str, Any] = {}
    try:
        handler, values = parse(words)
        module, function = handler.split(":")
        getattr(import_module(f"ncmad.cli.{module}"), function)(values)
        sys.stdout.flush()
        return 0
    except InputError as error:
        status, cause = 2, str(error)
    except RunError as error:
        status, cause, details = 1, str(error), error.details
    except KeyboardInterrupt:
        status, cause = 1, "interrupted"
    except MemoryError:
        status, cause = 1, "out of memory"
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        status, cause = 1, f"{error.filename or 'error'}: {error.strerror or error}"
    print(f"ncmad: {printable(cause)}", file=sys.stderr)
    if "--json" in words:
        print(json.dumps({"ok": False, "error": cause, **details}))
    return status
