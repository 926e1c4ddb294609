"""Builds the access policy that a user asks for, and checks whether it suits the channel."""

import inspect
import itertools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ncmad.access.adaptive import Adaptive
from ncmad.access.baselines import Aloha, Tdma
from ncmad.access.own import AccessPolicy, OwnPolicy
from ncmad.access.policy import Policy
from ncmad.channel.matrix import all_sets
from ncmad.channel.model import Channel, perfect
from ncmad.channel.reacting import Reacting, SenderTables
from ncmad.coding.arguments import one_of, refusal
from ncmad.errors import InputError
from ncmad.limits import ACCESS_POLICIES, DEFAULT_ACCESS

Access: TypeAlias = str | AccessPolicy

_METHODS = {"choose": ("slot", "waiting", "random"), "observe": ("slot", "senders", "received")}
_MUCH_BETTER = 1.25  # beyond the error of a radio's quick fit, and the cost of learning
_TRY_ADAPTIVE = "fewer senders at a time would carry much more here; try --access adaptive"
_ONLY_ITS_ROW = (
    "a table or a trace cannot tell how a lone sender fares: it gets only its own row of H, so "
    "this is no fair baseline; use a radio or the fading model"
)


def check_access(access: Access) -> Access:
    if isinstance(access, str):
        return one_of("access", access, ACCESS_POLICIES)
    if isinstance(access, type):
        raise InputError(f"access must be an object, not a class: pass {access.__name__}()")
    if not hasattr(access, "choose") or isinstance(access, np.ndarray):  # which has one too
        rule = f"{', '.join(ACCESS_POLICIES)} or an object with the method choose"
        raise refusal("access", rule, access)
    for name, arguments in _METHODS.items():
        try:
            if (method := getattr(access, name, None)) is not None or name == "choose":
                inspect.signature(method).bind(*arguments)  # type: ignore[arg-type]
        except TypeError:
            raise InputError(f"access needs the method {name}({', '.join(arguments)})") from None
        except ValueError:  # compiled code may not tell its signature
            continue
    return access


def access_name(access: object) -> str:
    return access if isinstance(access, str) else f"a program's {type(access).__name__}"


def all_send(access: object, sources: int, reacts: bool) -> bool:
    """Whether all sources always send. That is best where silence does not help the others."""
    is_moot = sources == 1 or (access == "adaptive" and not reacts)
    return isinstance(access, str) and (access == DEFAULT_ACCESS or is_moot)


def policy_of(
    access: Access, sources: Sequence[str], field: int, reacts: bool, seed: int
) -> Policy | None:
    """None if every source sends whenever it can, which needs no decision for each slot."""
    if all_send(access, len(sources), reacts):
        return None
    if not isinstance(access, str):
        return OwnPolicy(access, sources, seed)
    if access == "adaptive":
        return Adaptive(len(sources), field)
    return Tdma() if access == "tdma" else Aloha(seed)


def lone_successes(channel: Channel) -> list[float]:
    """How often each source gets through when it sends alone."""
    shares = [
        float((channel.when(bit) if isinstance(channel, Reacting) else channel).mean_ranks[bit])
        for bit in (1 << source for source in range(len(channel.sources)))
    ]
    if not all(shares):
        name = channel.sources[shares.index(0)]
        raise InputError(f"source {name} never gets through, even when it sends alone")
    return shares


def planning_channel(channel: Channel, access: object) -> Channel:
    """The g(H) to check a decoder against, and to choose codes and first plans by.

    That of all senders says little of a policy's slots, and may be empty. The codes for a perfect
    channel decode at the bound in any slots.
    """
    if all_send(access, len(channel.sources), isinstance(channel, Reacting)):
        return channel
    lone_successes(channel)
    return perfect(channel.sources, channel.field)


def _equal_share(channel: Reacting, size: int) -> float:
    """The sum of the largest equal rates, if all sets of so many senders get as many slots."""
    count = len(channel.sources)
    sets = itertools.combinations([1 << source for source in range(count)], size)
    ranks = np.mean([channel.when(sum(each)).mean_ranks for each in sets], axis=0)
    return count * float((ranks[1:] / np.bitwise_count(all_sets(count)[1:])).min())


def _turns_are_much_better(channel: Reacting) -> bool:
    count = len(channel.sources)
    wanted = _MUCH_BETTER * _equal_share(channel, count)
    # On other channels each set takes a fit, so only the lone ones are tried.
    sizes = range(2, count) if isinstance(channel, SenderTables) else ()
    if any(_equal_share(channel, size) > wanted for size in sizes):
        return True
    if count == 1 or wanted >= 1:
        return False
    alone = [channel.when(1 << source).beta for source in range(count)]
    return all(alone) and count / sum(1 / each for each in alone) > wanted


def access_advice(channel: Channel, access: object) -> list[str]:
    """What a user should hear about this policy on this channel: one line or none."""
    if access == DEFAULT_ACCESS and isinstance(channel, Reacting):
        return [_TRY_ADAPTIVE] * _turns_are_much_better(channel)
    is_table = not isinstance(channel, Reacting) and len(channel.sources) > 1
    return [_ONLY_ITS_ROW] * (is_table and access in ("tdma", "aloha"))
