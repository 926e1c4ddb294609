"""Pages use the field's words, and name releases by version and not by commit."""

import re

import pytest

from support.pages import FENCED, INLINE, PAGES, name_of

# Keys and flags that were released under one of these words keep it, so code is exempt.
RETIRED = {
    r"receipts?": "transport ACK",
    r"diall?(ers?|s|ed|ing)?": "initiator",
    r"(un)?seal(s|ed|ing)?": "encrypt and authenticate; tag or checksum",
    r"patience": "timeout",
    r"(?<!power )cut(s|ting)?(?! short| off)": "segment",
    r"(sink's|stream's|new) terms": "parameters",
    r"seat(s|ed)?": "registered source",
    r"(?<!## without )verdicts?": "negative acknowledgement",  # that heading names a feature
    r"lanes?": "worker queue",
    r"launch(es|ed)?|landed": "send, acknowledge",
    r"react(s|ing)?": "depends on the set of senders",
}
# The benchmarks' method, and how to build the releases.
MAY_NAME_COMMITS = {"docs/benchmarks.md", "docs/contributing.md"}
COMMIT = re.compile(r"\b(?=\d*[a-f])(?=[a-f]*\d)(?:[0-9a-f]{7}|[0-9a-f]{40})\b")


def retired_words(text):
    prose = " ".join(INLINE.sub("", FENCED.sub("", text)).split())
    return [
        f"{found[0]}: say {better}"
        for word, better in RETIRED.items()
        for found in re.finditer(rf"\b({word})\b", prose, re.IGNORECASE)
    ]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_wording(page):
    text = page.read_text()
    assert not retired_words(text)
    assert name_of(page) in MAY_NAME_COMMITS or not COMMIT.findall(text)


def test_what_is_found():
    assert retired_words("A Receipt, but not `receipt` or a plane") == [
        "Receipt: say transport ACK"
    ]
    assert COMMIT.findall("975077d, f0e5e67, 1000000, defaced") == ["975077d", "f0e5e67"]
