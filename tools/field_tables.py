"""Regenerates the shipped field tables from galois: python tools/field_tables.py"""

import json
from pathlib import Path

import galois

TARGET = Path(__file__).parent.parent / "ncmad/channel/fields.json"


def powers(order):
    field = galois.GF(order, compile="python-calculate")
    return bytes(int(field.primitive_element**exponent) for exponent in range(order - 1)).hex()


if __name__ == "__main__":
    tables = {order: powers(order) for order in range(2, 257) if galois.is_prime_power(order)}
    TARGET.write_text(json.dumps(tables, indent=0) + "\n")
