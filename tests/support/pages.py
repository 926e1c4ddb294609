"""The manual's pages, their code, and the tools that write some of them."""

import re
import runpy
from types import SimpleNamespace

from support.processes import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("proto/*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.DOTALL | re.MULTILINE)
INLINE = re.compile(r"`([^`]+)`")


def name_of(page):
    return str(page.relative_to(ROOT))


def blocks(language, pages=PAGES):
    found = (block for page in pages for block in FENCED.findall(page.read_text()))
    return [code for written_in, code in found if written_in == language]


def tool(name):
    return SimpleNamespace(**runpy.run_path(str(ROOT / "tools" / f"{name}.py")))
