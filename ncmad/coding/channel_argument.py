"""A channel as a program names it. The files' reader is imported late: a source needs none."""

import os
from functools import lru_cache
from typing import TypeAlias

from ncmad.channel.model import Channel
from ncmad.coding.arguments import refusal
from ncmad.parsing import blaming, keyword

ChannelLike: TypeAlias = Channel | str | os.PathLike[str]


@lru_cache(maxsize=64)
def _builtin(name: str) -> Channel | None:
    from ncmad.channel.file import builtin_names, load_channel

    return load_channel(name) if keyword(name) in builtin_names() else None


def channel_of(channel: object) -> Channel:
    if isinstance(channel, Channel):
        return channel
    if not isinstance(channel, str | os.PathLike):
        raise refusal("channel", "a Channel, a built-in channel's name or a path", channel)
    from ncmad.channel.file import load_channel

    with blaming("channel"):
        builtin = _builtin(channel) if isinstance(channel, str) else None
        return load_channel(channel) if builtin is None else builtin
