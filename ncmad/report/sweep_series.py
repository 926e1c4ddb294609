"""Which of a sweep's rows belong on one curve: those that differ only along its axis."""

from collections import defaultdict

from ncmad.measure.sweep_file import PARAMETERS, Row

SETTINGS = tuple(key for key in PARAMETERS if not key.endswith("_digest"))
_UNNAMED = ("scheme", "decoder", "channel", "mode", "code")
_NAMES = {"k": "K", "snr_db": "SNR (dB)", "packet_size": "T", "slot_time": "slot time (s)"}


def name_of(key: str) -> str:
    return _NAMES.get(key, key.replace("_", " "))


def told_apart(rows: list[Row]) -> list[Row]:
    """Channels and codes that share a name but not their contents get their digest in it."""
    rows = [dict(row) for row in rows]
    if any(row["code"] for row in rows):
        for row in rows:
            row["code"] = row["code"] or "automatic degrees" * (row["scheme"] == "lc")
    for key in ("channel", "code"):
        # A fading channel's contents are meant to differ with its SNR.
        places = [(row[key], row["snr_db"] * (key == "channel")) for row in rows]
        digests = defaultdict(set)
        for place, row in zip(places, rows, strict=True):
            digests[place].add(row[f"{key}_digest"])
        for place, row in zip(places, rows, strict=True):
            row[key] += f" ({row[f'{key}_digest']})" * (len(digests[place]) > 1)
    return rows


def varying(rows: list[Row]) -> list[str]:
    return [key for key in SETTINGS if len({row[key] for row in rows}) > 1]


def described(row: Row, keys: list[str]) -> str:
    parts = (
        row[key] if key in _UNNAMED else f"{name_of(key)} {row[key]}" for key in keys if row[key]
    )
    return ", ".join(parts)


def series(rows: list[Row], along: tuple[str, ...]) -> list[tuple[str, list[Row]]]:
    keys = [key for key in varying(rows) if key not in along]
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys)].append(row)
    plain = ["channel"] if "scheme" in along else ["scheme"]
    return [(described(g[0], keys) or described(g[0], plain), g) for g in groups.values()]
