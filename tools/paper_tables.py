"""Recomputes the rates in the paper's two tables, and prints them beside its own as Markdown.

    python tools/paper_tables.py [CHANNEL...]

paper-tables.csv holds the figures of "Linearly-Coupled Fountain Codes" by Yang, Liew, You and Chen,
and a floor for each, against regressions of the optimiser. Exits 1 if a rate falls short.
"""

import csv
import sys
import time
from pathlib import Path

import ncmad


def rows():
    with Path(__file__).with_name("paper-tables.csv").open() as file:
        return list(csv.DictReader(file))


def rate(row):
    fixed = {term.split("=")[0]: float(term.split("=")[1]) for term in row["fixed_rates"].split()}
    channel = ncmad.load_channel(row["channel"])
    code = ncmad.design(channel, objective=row["objective"], fixed=fixed, decoder=row["decoder"])
    return sum(code.rates.values()) if row["objective"] == "sum" else code.rates[row["objective"]]


def is_good(row, ours):
    return ours >= float(row["floor"]) and (row["objective"] != "sum" or ours > float(row["paper"]))


def main(channels):
    print("| channel | maximised | fixed | decoder | paper | ncmad | seconds |")
    print("| --- " * 7 + "|")
    short = 0
    for row in rows():
        if row["channel"] in channels or not channels:
            started = time.monotonic()
            ours = rate(row)
            short += not is_good(row, ours)
            keys = "channel", "objective", "fixed_rates", "decoder", "paper"
            cells = [*map(row.get, keys), f"{ours:.4f}", f"{time.monotonic() - started:.0f}"]
            print(f"| {' | '.join(cells)} |", flush=True)
    return f"{short} rates fall short" if short else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
