"""Every path, module, command, flag and make target that a page or deploy/ names exists."""

import functools
import pkgutil
import re

import pytest

from ncmad.cli.commands import COMMANDS, GROUPS
from support.pages import FENCED, INLINE, PAGES, name_of
from support.processes import ROOT

FOLDERS = "ncmad", "tests", "tools", "deploy", "proto", "docs", ".ci"
DEPLOYED = sorted(
    path for path in ROOT.glob("deploy/**/*") if path.is_file() and path.suffix != ".pyc"
)
# Where a page's path may start: `coding/encoder` is in ncmad/, and `sink/planner` in its protocol/.
BASES = ROOT, ROOT / "ncmad", ROOT / "ncmad/protocol"
SUFFIXES = "", ".py", ".pyx"

# Folders that the build, or a page's own commands, make.
MADE = ".venv/", "build/", "dist/", "demo/", "ncmad/bin/", "plots/", "received/"
# Flags of other programs that pages name on their own.
FOREIGN_FLAGS = {"--privileged", "--no-index", "--find-links"}
# These only look like a command or a module: a string on the wire, a Wireshark field, and files.
LOOKALIKES = {"ncmad features", "ncmad.type", "ncmad.toml", "ncmad.key", "ncmad.lua"}

FLAG = r"(?<![\w-])(--[a-z][a-z0-9-]*|-k)\b"
OURS = {
    name: {"--help", *(option.flag for option in command.options)}
    for name, command in COMMANDS.items()
}


@functools.cache
def tree():
    found = [*ROOT.glob("*"), *(path for folder in FOLDERS for path in (ROOT / folder).rglob("*"))]
    return [path for path in found if "__pycache__" not in path.parts]


@functools.cache
def source_of(*folders):
    files = [path for path in tree() if path.suffix in (".py", ".pyx", ".sh")]
    return "\n".join(p.read_text() for p in files if p.relative_to(ROOT).parts[0] in folders)


def locate(path):
    candidates = (base.glob(path.rstrip("/") + suffix) for base in BASES for suffix in SUFFIXES)
    return next((found for matches in candidates for found in matches), None)


def wrong_paths(code, inline):
    """In a block of code, only a path that starts like one of ours can be told from a user's."""
    paths = re.findall(rf"(?:^|(?<=[\s(]))(?:\./)?((?:{'|'.join(FOLDERS)})/[\w./@*-]*)", code)
    if inline and re.fullmatch(r"[a-z_.][\w.-]+/[\w./@*-]*", code):
        paths.append(code.removeprefix("./"))
    for path in paths:
        if not path.startswith(MADE) and not locate(path.rstrip(".")):
            yield path
    is_our_kind = inline and re.fullmatch(r"[\w-]+\.(py|pyx|pyi|lua|md|service)", code)
    if is_our_kind and code not in {path.name for path in tree()}:
        yield code


def wrong_modules(code):
    for name in re.findall(r"(?<![\w./@-])ncmad(?:\.\w+)+", code):
        if name not in LOOKALIKES:
            try:
                pkgutil.resolve_name(name)
            except (ImportError, AttributeError):
                yield name


def wrong_commands(code, inline):
    if inline and code.split()[0] in {*COMMANDS, *GROUPS} and re.search(FLAG, code):
        code = f"ncmad {code}"
    start = r"(?:^|[$;&|(] *|/bin/(?:env )?|(?:exec \S+|sudo|-m|--) )"
    for line in re.findall(rf"{start}ncmad +([a-z][^;&|#`\n]*)", code, re.MULTILINE):
        words = line.partition(" -- ")[0].split()
        name = " ".join(words[: 1 + (words[0] in GROUPS)])
        if name in COMMANDS:
            flags = set(re.findall(FLAG, " ".join(words)))
            yield from (f"ncmad {name} {flag}" for flag in flags - OURS[name])
        elif name not in GROUPS and f"ncmad {name}" not in LOOKALIKES:
            yield f"ncmad {name}"
    if inline and code.startswith("-"):
        scripts = re.findall(FLAG, source_of("deploy"))
        known = {"--version", *FOREIGN_FLAGS, *scripts}.union(*OURS.values())
        yield from set(re.findall(FLAG, code)) - known


def wrong_targets(code):
    targets = re.findall(r"^([\w -]+):(?!=)", (ROOT / "Makefile").read_text(), re.MULTILINE)
    for line in re.findall(r"(?:^|[$;&=]\S* +)make((?: +[a-z][\w-]*)+)", code, re.MULTILINE):
        yield from (f"make {name}" for name in set(line.split()) - set(" ".join(targets).split()))
    for parts in re.findall(r'\bPARTS=("[^"]*"|\w+)', code):
        for part in re.findall(r"\b[a-z]\w*", parts):
            if not re.search(rf"\b{part}\b", (ROOT / "tools/bench/__main__.py").read_text()):
                yield f"PARTS={part}"


def wrong_variables(code):
    for name in re.findall(r"\bNCMAD_[A-Z_]+\b(?!\*)", code):
        if not re.search(rf"\b{name}\b", source_of(*FOLDERS)):
            yield name


def wrong_in_code(code, inline):
    code = " ".join(code.split()) if inline else code.replace("\\\n", " ")
    yield from wrong_paths(code, inline)
    yield from wrong_modules(code)
    yield from wrong_commands(code, inline)
    yield from wrong_targets(code)
    yield from wrong_variables(code)


def wrong_in_tree(drawing):
    """A drawing of folders, each indented below its parent."""
    parents = {}
    for indent, name in re.findall(r"^( *)([\w.]+)/(?: |$)", drawing, re.MULTILINE):
        parents = {depth: path for depth, path in parents.items() if depth < len(indent)}
        parents[len(indent)] = folder = (parents[max(parents)] if parents else ROOT) / name
        if not folder.is_dir():
            yield f"{name_of(folder)}/"


def wrong_in_page(text):
    prose = FENCED.sub("", text)
    for code in INLINE.findall(prose):
        yield from wrong_in_code(code, inline=True)
    for _, code in FENCED.findall(text):
        yield from wrong_in_code(code, inline=False)
        if code.startswith("ncmad/\n"):
            yield from wrong_in_tree(code)
    for path, name in re.findall(r"`([\w/]+\.pyi?)`: `(\w+)`", prose):
        if (file := locate(path)) and not re.search(rf"\b{name}\b", file.read_text()):
            yield f"{path}: {name}"


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_pages(page):
    assert not sorted(set(wrong_in_page(page.read_text())))


@pytest.mark.parametrize("file", DEPLOYED, ids=name_of)
def test_deploy(file):
    text = re.sub(r'(?m)^"\$ncmad"', "ncmad", file.read_text())
    assert not [*wrong_in_code(text, inline=False), *wrong_in_page(text)]


@pytest.mark.parametrize(
    ("text", "wrong"),
    [
        ("`coding/encoder`, `coding/gone`", "coding/gone"),
        ("`gone/encoder.py`", "gone/encoder.py"),
        ("`gone.py`", "gone.py"),
        ("```sh\npython tools/gone.py\n```", "tools/gone.py"),
        ("`medium/interface.py`: `Gone`", "medium/interface.py: Gone"),
        ("```\nncmad/\n  cli/   a\n  daemon/\n    feeds/\n  feeds/\n```", "ncmad/feeds/"),
        ("`ncmad.Decoder`, `ncmad.coding.gone`", "ncmad.coding.gone"),
        ("`ncmad gone`", "ncmad gone"),
        ("`ncmad channel gone`", "ncmad channel gone"),
        ("```sh\nncmad sink \\\n  --trials 3\n```", "ncmad sink --trials"),
        ("```\nExecStart=/usr/bin/env ncmad phy --id A\n```", "ncmad phy --id"),
        ("`ncmad shell --gone -- ls --all`", "ncmad shell --gone"),
        ("`design --live`", "ncmad design --live"),
        ("`--live`, `--gone 3`", "--gone"),
        ("`make test`, `make gone`", "make gone"),
        ("`make bench PARTS=gone`", "PARTS=gone"),
        ("`NCMAD_" + "GONE=1`", "NCMAD_" + "GONE"),  # in two pieces, or this file would define it
    ],
)
def test_a_wrong_name_is_found(text, wrong):
    assert set(wrong_in_page(text)) == {wrong}
