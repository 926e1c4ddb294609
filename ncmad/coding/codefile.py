"""Code files: a degree distribution per source, and what it was designed to reach."""

import json
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from ncmad.coding.arguments import refusal, series, text
from ncmad.errors import InputError
from ncmad.limits import MAX_DEGREE
from ncmad.parsing import (
    blaming,
    keyword,
    match_keys,
    match_name,
    parse_integer,
    parse_number,
    parse_probability,
    read_text,
)

VERSION = 1
# Wide enough for distributions that were printed to a few digits, like the paper's.
_SUM_TOLERANCE = 0.01
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Code:
    """degrees[source][d] is the probability of degree d; rates[source] is eta times C_s."""

    degrees: Mapping[str, Mapping[int, float]]
    eta: Mapping[str, float] = field(default_factory=dict)
    rates: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        degrees = _per_source("degrees", self.degrees, None, _distribution)
        object.__setattr__(self, "degrees", degrees)
        object.__setattr__(self, "eta", _per_source("eta", self.eta, list(degrees), _fraction))
        object.__setattr__(self, "rates", _per_source("rates", self.rates, list(degrees), _rate))

    def for_sources(self, sources: Sequence[str]) -> "Code":
        """The same code in the order and spelling of a channel's sources."""
        names = sources if isinstance(sources, str) else series("sources", sources, "names")
        sources = [text("each of sources", name) for name in names]
        with blaming("code"):
            tables = [
                match_keys(dict(table), sources, "source")
                for table in (self.degrees, self.eta, self.rates)
            ]
            if missing := [name for name in sources if name not in tables[0]]:
                raise InputError(f"degrees has no entry for source {', '.join(missing)}")
        return Code(*({name: table[name] for name in sources if name in table} for table in tables))

    def to_json(self) -> dict[str, Any]:
        """The contents of a code file."""
        degrees = {
            name: {str(degree): share for degree, share in distribution.items()}
            for name, distribution in self.degrees.items()
        }
        return {
            "version": VERSION,
            "degrees": degrees,
            "eta": dict(self.eta),
            "rates": dict(self.rates),
        }


def code_for(sources: Sequence[str], code: object) -> Code:
    """A program's argument `code`, in the order and spelling of a channel's sources."""
    if not isinstance(code, Code):
        raise refusal("code", "a Code, as design and load_code give", code)
    return code.for_sources(sources)


def load_code(path: str | os.PathLike[str], sources: Sequence[str] | None = None) -> Code:
    """The code in a JSON file, checked against a channel's `sources` if they are given."""
    if not isinstance(path, str | os.PathLike):
        raise refusal("path", "a string or a Path", path)
    with blaming(path):
        try:
            document = json.loads(read_text(Path(path)), object_pairs_hook=_without_repeats)
        except (ValueError, RecursionError) as error:
            cause = error if isinstance(error, InputError) else f"not valid JSON: {error}"
            raise InputError(f"{cause}{_advice(error)}") from None
        table = match_keys(document, ("version", "degrees", "eta", "rates"))
        with blaming("version"):
            parse_integer(table.pop("version", VERSION), 1, VERSION)
        if "degrees" not in table:
            raise InputError("degrees is missing")
        code = Code(**table)
        return code if sources is None else code.for_sources(sources)


def _advice(error: Exception) -> str:
    if not isinstance(error, json.JSONDecodeError):
        return ""
    if re.search(r"(?m)^\s*(#|//|/\*)|,\s*[]}]", error.doc):
        return "; JSON allows no comments, and no comma before a closing bracket"
    return "; `ncmad design --json` writes a code file" * (not error.doc.lstrip().startswith("{"))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"key {key!r} is given twice")
        table[key] = value
    return table


def _per_source(
    key: str, table: object, names: list[str] | None, parse: Callable[[object], _Value]
) -> dict[str, _Value]:
    if not isinstance(table, Mapping) or (names is None and not table):
        raise InputError(f"{key} must map source names to values, not be {table!r}")
    parsed: dict[str, _Value] = {}
    for name, value in table.items():
        with blaming(f"{key}.{name}"):
            if keyword(text("a source's name", name)) in map(keyword, parsed):
                raise InputError("the source is given twice")
            parsed[match_name(name, names or [name.strip()], "source")] = parse(value)
    return parsed


def _distribution(table: object) -> dict[int, float]:
    if not isinstance(table, Mapping):
        raise InputError(f'expected degrees such as {{"1": 0.1, "2": 0.9}}, not {table!r}')
    shares: dict[int, float] = {}
    for key, value in table.items():
        with blaming(f"degree {key!r}"):
            if (degree := parse_integer(key, 1, MAX_DEGREE)) in shares:
                raise InputError("is given twice")
            shares[degree] = parse_probability(value)
    total = sum(shares.values())
    if abs(total - 1) > _SUM_TOLERANCE:
        raise InputError(f"probabilities sum to {total:.6g}, not 1")
    total = 1 if abs(total - 1) < 1e-12 else total  # so that saving and loading changes no digit
    return {degree: share / total for degree, share in sorted(shares.items()) if share}


def _fraction(value: object) -> float:
    if not 0 < (eta := parse_number(value)) < 1:
        raise InputError(f"{value!r} is not between 0 and 1")
    return eta


def _rate(value: object) -> float:
    if (rate := parse_number(value)) < 0:
        raise InputError(f"rate {value!r} is negative")
    return rate
