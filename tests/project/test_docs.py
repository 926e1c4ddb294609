"""The examples in the docs run, their commands parse, and their links lead somewhere."""

import doctest
import re
import shlex
import tomllib

import pytest

import ncmad.channel.model
from ncmad.cli.commands import COMMANDS
from ncmad.cli.main import parse
from support.pages import FENCED, PAGES, blocks, name_of, tool
from support.processes import ROOT

INDEX = ROOT / "docs/README.md"


def links(page):
    found = re.findall(r"\]\(([^)#]*)#?([^)]*)\)", FENCED.sub("", page.read_text()))
    local = [(name, anchor) for name, anchor in found if "://" not in name]
    return [((page.parent / (name or page.name)).resolve(), anchor) for name, anchor in local]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCED.sub("", page.read_text()), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("example", blocks("python"), ids=lambda _: "example")
def test_python_examples(example):
    assert "assert " in example
    exec(example, {})


def test_the_readmes_example_decodes_at_the_bound():
    [example] = blocks("python", [ROOT / "README.md"])
    exec(example, names := {})
    assert names["codes"] == ncmad.block_codes(names["channel"], 100, "inactivation", edition=2)
    # Each slot brings one output packet, and there are 200 unknowns.
    assert names["slot"] == names["channel"].bound_slots([100, 100], seed=0) == 200


def test_the_channels_docstring():
    assert tuple(doctest.testmod(ncmad.channel.model)) == (0, 2)


def test_example_files(tmp_path):
    file, betas, rates = tmp_path / "example", [], []
    for text in blocks("toml"):
        if "outcomes" in tomllib.loads(text):
            file.write_text(text)
            betas.append(ncmad.load_channel(file).beta)
    for text in blocks("json"):
        if '"degrees"' in text:
            file.write_text(text)
            rates.append(ncmad.load_code(file).rates)
    assert pytest.approx(1.3) in betas and {"A": 0.4, "B": 0.4} in rates


def test_commands_parse():
    text = "\n".join(blocks("sh"))
    commands = re.findall(r"\bncmad ([^&>#\n]+)", text.replace("\\\n", " "))
    handlers = {parse(shlex.split(command))[0] for command in commands}
    assert handlers == {command.handler for command in COMMANDS.values()}


def test_the_page_of_commands_is_current():
    commands = tool("commands")
    assert commands.PAGE.read_text() == commands.page(), "run: python tools/commands.py"


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links(page):
    for target, anchor in links(page):
        assert target.exists()
        assert not anchor or anchor in anchors(target), target


def test_the_index_has_every_page():
    listed = {target for target, _ in links(INDEX)}
    assert {page.resolve() for page in ROOT.glob("docs/**/*.md") if page != INDEX} <= listed


def test_the_glossary_has_each_term_once():
    rows = re.findall(r"^\| ([^|]+) \|", (ROOT / "docs/glossary.md").read_text(), re.MULTILINE)
    terms = [term for term in rows if term not in ("term", "---")]
    assert len(set(terms)) == len(terms) > 0


def test_the_citation_is_of_this_version():
    assert f"\nversion: {ncmad.__version__}\n" in (ROOT / "CITATION.cff").read_text()
