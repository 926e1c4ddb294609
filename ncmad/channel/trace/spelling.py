"""From the outcomes as a log spells them to sources and transfer matrices.

A name that the user has declared is always a source. Any other word has to earn it.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from ncmad.channel.matrix import Matrix, parse_received, with_plus
from ncmad.channel.model import check_source_name, check_source_names
from ncmad.channel.trace.words import Meaning, flag, meaning, number
from ncmad.errors import InputError
from ncmad.parsing import UNREADABLE, blaming, keyword

LONE_SOURCE = "A"
DECLARE = 'name the sources with --channel, or in a first line such as "# sources: A B"'
_MOST_SHOWN = 6


def tidied(text: str, order: int) -> str:
    """Lists as programs print them, and XORs however written, in the notation of channel files."""
    if UNREADABLE in text:
        raise InputError("is not UTF-8 or UTF-16; save the file as UTF-8")
    text = re.sub(r"(?i)\bxor\(([^()]*)\)", lambda found: found[1].replace(",", "^"), text)
    text = re.sub(r"(?i)(?<=[^\W_])[_-]xor[_-](?=[^\W_])", "^", text)
    text = re.sub(r"(?<=[A-Z0-9])(xor|XOR)(?=[A-Z0-9])|(?<=[a-z0-9])(xor|Xor|XOR)(?=\w)", "^", text)
    text = with_plus(text, order)
    if not re.search(r"\*\s*\(", text):  # which would scale a whole sum
        text = re.sub(r"[\[\](){}'\"]", "", text)
    return ", ".join(filter(None, map(str.strip, re.split("[,;]", text)))) or "none"


def names_in(text: str) -> list[str]:
    return [term.rpartition("*")[2].strip() for term in re.split("[,+]", text)]


def listing(items: Sequence[str]) -> str:
    return ", ".join(map(repr, items[:_MOST_SHOWN])) + ", ..." * (len(items) > _MOST_SHOWN)


class Spelling:
    """`lines` has each distinct outcome with the line on which it first appears.

    `flags` says that 1 and 0 are known to mean received and lost, and `named` that each text is a
    column's heading, so that a number in it is a name.
    """

    def __init__(
        self, lines: Mapping[str, int], declared: Sequence[str], order: int, flags: bool = False,
        named: bool = False,
    ) -> None:  # fmt: skip
        self._lines, self._order = lines, order
        self._declared = {keyword(name) for name in declared}
        self._texts: dict[str, str] = {}
        for text in lines:
            with self._blaming(text):
                self._texts[text] = self._tidied(text)
        self._flags = len(declared) == 1 or (flags and not declared)
        self._numbered = set() if declared else self._numbers_that_are_names(named)
        meanings = ((text, self._meaning(text)) for text in lines)
        self.words = {text: meant for text, meant in meanings if meant}
        """The outcomes that name no source."""
        self.sources = check_source_names(list(declared) or self._infer())

    @contextmanager
    def _blaming(self, text: str) -> Iterator[None]:
        with blaming(f"line {self._lines[text]}: outcome {text!r}"):
            yield

    def _tidied(self, text: str) -> str:
        if self._declared.issuperset(map(keyword, names_in(text))) or meaning(text) in (
            Meaning.LOST, Meaning.UNKNOWN,
        ):  # fmt: skip
            return text
        return tidied(text, self._order)

    def _numbers_that_are_names(self, named: bool) -> set[str]:
        """Only a sum, or a list without a zero, shows that sources go by numbers."""
        numbers, shown = set(), set()
        for text in self._texts.values():
            names = names_in(text)
            digits = {name for name in names if name.isascii() and name.isdigit()}
            numbers |= digits
            if named or "+" in text or (len(set(names)) > 1 and all(map(int, digits))):
                shown |= digits
        return shown | {name for name in numbers if shown and int(name)}

    def _meaning(self, text: str) -> Meaning | None:
        tidy = self._texts[text]
        if keyword(tidy) in self._declared or tidy in self._numbered:
            return None
        if self._flags and (meant := flag(text)):
            return meant
        if (value := number(tidy)) is not None and value <= 0:
            # Among numbered sources, it may be one more.
            return None if self._numbered else Meaning.LOST
        return None if re.search("[,+*]", tidy) else meaning(tidy)

    def _infer(self) -> list[str]:
        found: dict[str, tuple[str, str]] = {}
        for text, tidy in self._texts.items():
            for name in () if text in self.words else names_in(tidy):
                found.setdefault(keyword(name), (name, text))
        found.pop("", None)
        for name, text in found.values():
            with self._blaming(text):
                self._check_name(name, set(found))
        says_received = [text for text, meant in self.words.items() if meant is Meaning.RECEIVED]
        if found and says_received:
            with self._blaming(says_received[0]):
                raise InputError(f"says that a packet came, but not whose; {DECLARE}")
        if not found and not set(self.words.values()) - {Meaning.LOST, Meaning.UNKNOWN}:
            raise InputError("no slot has a packet")
        return [found[key][0] for key in sorted(found)] or [LONE_SOURCE]

    def _check_name(self, name: str, all_names: set[str]) -> None:
        if number(name) is not None and name not in self._numbered:
            raise InputError(
                f"{name} is ambiguous: a source's name, a count of packets, or received or lost; "
                f"{DECLARE}. With one source, 1 is received and 0 is lost"
            )
        if meaning(name) or all_names in ({"y", "n"}, {"t", "f"}):
            raise InputError(f"{name!r} is ambiguous: it may not be a source; if it is, {DECLARE}")
        others = "|".join(map(re.escape, all_names - {keyword(name)}))
        joined = rf"({others})(([-_.x&|/ ]*| and )(?!\1$)({others}))+"
        if others and not name.isdigit() and re.fullmatch(joined, keyword(name)):
            raise InputError(
                f'{name!r} is ambiguous: write an XOR as "A+B", and two packets as "A, B"; '
                f"if it is a source, {DECLARE}"
            )
        check_source_name(name)

    def matrix(self, text: str) -> Matrix | None:
        """None for a missing value."""
        with self._blaming(text):
            meant, count = self.words.get(text), len(self.sources)
            if meant is Meaning.UNKNOWN:
                return None
            if meant is Meaning.LOST:
                plain = "none"
            elif meant is Meaning.RECEIVED and count == 1:
                plain = self.sources[0]
            elif meant is Meaning.ALL and (count == 2 or (count > 2 and keyword(text) == "all")):
                plain = ", ".join(self.sources)
            elif meant is Meaning.XOR and count == 2 and self._order % 2 == 0:
                plain = "+".join(self.sources)
            elif meant:
                raise InputError(
                    f'does not say which packets came; write them as "A", "A+B" or "A, B", or '
                    f"{DECLARE}"
                )
            else:
                plain = self._texts[text]
            return parse_received(plain, self.sources, self._order)
