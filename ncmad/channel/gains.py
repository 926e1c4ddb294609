"""A radio's complex gains, with |h|^2 = Es/N0: drawn for each slot, or measured."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ncmad.channel.gain_checks import doubts
from ncmad.errors import InputError
from ncmad.limits import MAX_MEASURED_GAINS

Gains: TypeAlias = NDArray[np.complex64]
"""Slots x sources x subcarriers."""


def drawn_gains(sources: int, rayleigh: bool, seed: int, first: int, count: int) -> Gains:
    """Independent gains of mean power 1, which depend only on the slot's number and the seed."""
    generator = np.random.Generator(np.random.PCG64([seed, 3]).advance(first * sources * 2))
    level, phase = np.moveaxis(generator.random((count, sources, 1, 2)), -1, 0)
    magnitude = np.sqrt(-np.log1p(-level)) if rayleigh else 1
    gains: Gains = (magnitude * np.exp(2j * np.pi * phase)).astype(np.complex64)
    return gains


@dataclass(frozen=True, eq=False)
class Capture:
    path: Path
    gains: Gains
    """Each source's gains are scaled to a mean power of 1."""
    subcarriers: tuple[int, ...] | None = None
    """The subcarriers of the file that were chosen, if not all."""
    doubts: tuple[str, ...] = ()
    """What looks wrong, for the user."""


def _chosen(subcarriers: object, count: int) -> tuple[int, ...]:
    """From numbers and ranges, as in "1-28, 36-63" or [0, 2, "5-9"]."""
    items, chosen = subcarriers if isinstance(subcarriers, list) else [subcarriers], set[int]()
    for part in ",".join(map(str, items)).split(","):
        if not (found := re.fullmatch(r"\s*([0-9]{1,9})\s*(?:[-\u2013]\s*([0-9]{1,9})\s*)?", part)):
            raise InputError(
                f'subcarriers: {part.strip()!r} is not a place from 0, or a range such as "1-28"'
            )
        if not (low := int(found[1])) <= (high := int(found[2] or low)) < count:
            raise InputError(f"subcarriers: {part.strip()!r} does not run upwards in 0-{count - 1}")
        chosen.update(range(low, high + 1))
    return tuple(sorted(chosen))


def load_capture(path: Path, sources: tuple[str, ...], subcarriers: object = None) -> Capture:
    array = _mapped(path)
    if array.dtype.kind != "c":
        advice = "; if these are amplitudes, save them with .astype(complex)"
        raise InputError(
            f"holds {array.dtype}, not complex numbers{advice * (array.dtype.kind in 'fiu')}"
        )
    if array.ndim not in (2, 3) or array.shape[1] != len(sources) or not array.size:
        raise InputError(
            f"needs the shape slots x {len(sources)} sources [x subcarriers], not {array.shape}"
        )
    if array.size > MAX_MEASURED_GAINS:
        raise InputError(f"holds {array.size:,} gains; the limit is {MAX_MEASURED_GAINS:,}")
    array = array.reshape(len(array), len(sources), -1)
    chosen = None if subcarriers is None else _chosen(subcarriers, array.shape[2])
    numbers = chosen or range(array.shape[2])
    with np.errstate(over="ignore"):
        gains = np.array(array[:, :, chosen] if chosen else array, np.complex128, order="C")
    if len(bad := np.argwhere(~np.isfinite(gains))):
        slot, source, place = bad[0]
        where = f", on subcarrier {numbers[place]}" * (len(numbers) > 1)
        raise InputError(f"a gain of {sources[source]} in slot {slot} is NaN or infinite{where}")
    for source, name in enumerate(sources):
        own = gains[:, source].view(float)
        if not (largest := np.abs(own).max()):
            raise InputError(f"all gains of {name} are 0, so they cannot be scaled to its snr")
        own /= largest  # so that no unit overflows when it is squared
        own /= math.sqrt(2 * np.mean(own**2))
    scaled = gains.astype(np.complex64)
    return Capture(path.absolute(), scaled, chosen, tuple(doubts(scaled, sources, numbers)))


def _mapped(path: Path) -> NDArray[np.generic]:
    """Mapping never unpickles, and allocates nothing for a shape that the file only claims."""
    try:
        with path.open("rb") as file:
            if file.read(6) != np.lib.format.MAGIC_PREFIX:
                raise InputError("is not a .npy file; write one array with numpy.save")
        array: NDArray[np.generic] = np.load(path, mmap_mode="r", allow_pickle=False)
    except OSError as error:
        raise InputError(error.strerror or str(error)) from None
    except InputError:
        raise
    except Exception as error:  # NumPy passes on whatever parsing a damaged header raises
        raise InputError(f"is cut short, damaged, or not an array of numbers ({error})") from None
    return array
