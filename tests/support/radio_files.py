"""Channel files for simulated radios."""

import json

import numpy as np


def radio_file(folder, sources="AB", gains=None, name="radio.toml", **settings):
    if gains is not None:
        np.save(folder / "gains.npy", gains)
        settings["gains"] = "gains.npy"
    lines = [f"{key} = {json.dumps(value)}" for key, value in ({"snr": 6} | settings).items()]
    (folder / name).write_text("\n".join([f"sources = {list(sources)}", "[radio]", *lines]))
    return folder / name


def synthetic_gains(*shape):
    return np.random.default_rng(7).standard_normal((*shape, 2)) @ [1, 1j]
