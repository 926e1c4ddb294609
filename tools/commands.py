"""Writes docs/commands.md from the table of commands that the argument parser is built from."""

import re
from pathlib import Path

from ncmad.cli.commands import COMMANDS, Command
from ncmad.cli.options import Option

PAGE = Path(__file__).parents[1] / "docs" / "commands.md"
INTRODUCTION = """\
# Commands and options

<!-- Written by tools/commands.py. Change the help in ncmad/cli, and run that again. -->

`ncmad COMMAND --help` prints the same, and `ncmad --version` prints the version. The
[glossary](glossary.md) explains the terms. An option that is followed by … can be given several
times. Durations and sizes take a unit, as in `5ms` and `10kB`.
"""


def cell(text: str) -> str:
    """Escapes what Markdown would read as markup, outside code."""
    parts = text.split("`")
    parts[::2] = (re.sub(r"[*<\[$]", r"\\\g<0>", part) for part in parts[::2])
    return "`".join(parts).replace("|", r"\|")


def table(*rows: tuple[str, ...]) -> str:
    heading, *body = rows
    return "".join(f"| {' | '.join(row)} |\n" for row in [heading, ["---"] * len(heading), *body])


def option_row(option: Option) -> tuple[str, str, str]:
    written = f"{option.flag} {option.metavar}" if option.flag[0] == "-" else option.metavar
    default = f"`{option.default}`" if option.metavar and option.default else ""
    return (
        cell(f"`{written.strip()}`") + " …" * option.many,
        cell(option.help),
        "required" if option.required else default,
    )


def section(name: str, command: Command) -> str:
    summary = cell(command.summary[0].upper() + command.summary[1:])
    options = table(("option", "meaning", "default"), *map(option_row, command.options))
    return f"## {name}\n\n{summary}.\n\n```sh\n{command.example}\n```\n\n{options}"


def page() -> str:
    links = (
        (f"[{name}](#{name.replace(' ', '-')})", cell(command.summary))
        for name, command in COMMANDS.items()
    )
    sections = (section(name, command) for name, command in COMMANDS.items())
    return "\n".join([INTRODUCTION, table(("command", "purpose"), *links), *sections])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
