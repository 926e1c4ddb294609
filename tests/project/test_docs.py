"""The examples in the docs run, their commands parse, and their links lead somewhere."""

import doctest
import re
import shlex

import pytest

import ncmad.channel.model
from ncmad.cli.commands import COMMANDS
from ncmad.cli.main import parse
from support.processes import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("proto/*.md")), *sorted(ROOT.glob("docs/*.md"))]


def blocks(language):
    pattern = re.compile(f"^```{language}\n(.*?)^```", re.DOTALL | re.MULTILINE)
    return [block for page in PAGES for block in pattern.findall(page.read_text())]


@pytest.mark.parametrize("example", blocks("python"), ids=lambda _: "example")
def test_python_examples(example):
    assert "assert " in example
    exec(example, {})


def test_the_channels_docstring():
    assert tuple(doctest.testmod(ncmad.channel.model)) == (0, 2)


def test_example_files(tmp_path):
    (tmp_path / "channel").write_text(blocks("toml")[0])
    (tmp_path / "code").write_text(blocks("json")[0])
    assert ncmad.load_channel(tmp_path / "channel").beta == pytest.approx(1.3)
    assert ncmad.load_code(tmp_path / "code").rates == {"A": 0.4, "B": 0.4}


def test_commands_parse():
    text = "\n".join([*blocks("sh"), *(command.example for command in COMMANDS.values())])
    commands = re.findall(r"\bncmad ([^&>#\n]+)", text.replace("\\\n", " "))
    handlers = {parse(shlex.split(command))[0] for command in commands}
    assert handlers == {command.handler for command in COMMANDS.values()}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (name or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
