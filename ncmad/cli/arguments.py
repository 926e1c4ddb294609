"""Reads the options. The command line overrides the configuration file, and both the defaults."""

import argparse
import re
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

from ncmad import __version__
from ncmad.cli.commands import COMMANDS, GROUPS
from ncmad.cli.config import Texts, read_config
from ncmad.cli.options import Option, path
from ncmad.cli.unused import unused_options
from ncmad.errors import InputError
from ncmad.parsing import blaming

_LIVE_KEYS = "udp", "stream", "tun"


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
        parser.add_argument(option.flag, action="append", metavar=option.metavar, help=text)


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


def read_command(words: Sequence[str]) -> tuple[str, argparse.Namespace]:
    """Returns the handler and the options' values, plus the flags `given` and any `warnings`."""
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
    warnings = list(_keep_last(command.options, given))
    configured: Texts = {}
    if given.get("config") is not None:
        with blaming("--config"):
            file = path(given["config"])
        configured = read_config(file, name, given.get("id"))
    flags = [option.flag for option in command.options if given[option.name] not in (None, [])]
    values = argparse.Namespace(given=flags, warnings=warnings)
    for option in command.options:
        text = given[option.name]
        if text is None or text == []:
            text = configured.get(option.name, option.default)
        label = option.flag if option.flag.startswith("-") else option.metavar
        if text is None and option.required:
            parser.error(f"{label} is required")
        with blaming(label):
            setattr(values, option.name, _value(option, text))
    if name == "source":
        warnings += _override_configured_data(values)
    warnings += unused_options(name, values, flags)
    return command.handler, values


def _keep_last(options: Sequence[Option], given: dict[str, Any]) -> Iterator[str]:
    """Reduces each option that takes one value to its last, and warns of the others."""
    for option in options:
        if not option.many and isinstance(texts := given[option.name], list):
            given[option.name] = last = texts[-1]
            for text in dict.fromkeys(texts):
                if text != last:
                    yield f"{option.flag} {text} has no effect before {option.flag} {last}"


def _override_configured_data(values: argparse.Namespace) -> Iterator[str]:
    """Naming what to send overrides what the configuration file would send."""
    given, generates = values.given, values.message_size is not None
    live = any(f"--{key}" in given for key in _LIVE_KEYS)
    replaced = (values.paths or live) and "--watch" not in given
    if values.config and values.watch and (replaced or generates):
        if "--watch" not in given:
            yield f"not watching {values.watch}, as configured: other data is named"
        values.watch = None
    named = values.paths or live or "--watch" in given or "--message-size" in given
    for key in _LIVE_KEYS:
        if getattr(values, key) and named and f"--{key}" not in given:
            yield f"not using {key}, as configured: other data is named"
            setattr(values, key, None)


def _value(option: Option, text: str | list[str] | None) -> object:
    if not option.many:
        return option.parse(text) if isinstance(text, str) else None
    values = map(option.parse, [text] if isinstance(text, str) else text or [])
    return [item for value in values for item in (value if isinstance(value, list) else [value])]
