"""Goodput on links that lose packets, in network namespaces, against the release and UFTP."""

from functools import partial

from lan import Lan, Transfer
from table import RELEASE, against, alternate, compare, ratios, released, show, touch_memory
from transfer import make_files, uftp_transfer, uftp_version

LOSSES = 0, 0.1, 0.3
MEGABYTES = 96  # for each source: about a second without loss
SINGLE_MEGABYTES = 32  # likewise, in single datagrams


def lossy(folder, share, megabytes, channel="lc2-04", sources="AB", **settings):
    touch_memory()
    with Lan(folder, sources) as lan:
        lan.lose(share)
        paths = make_files(folder, megabytes, len(sources))
        return Transfer(lan, paths, channel, **settings).goodput() / 1e6


def at_each_loss(*contenders):
    """For each contender, its results by the share lost."""
    results = alternate(*(partial(run, share) for share in LOSSES for run in contenders))
    count = len(contenders)
    return [dict(zip(LOSSES, results[at::count], strict=True)) for at in range(count)]


def loss(folder):
    """With offload, which is the default, a burst of datagrams is lost whole."""
    name = uftp_version()
    run = partial(lossy, folder, megabytes=MEGABYTES)
    uftp = partial(uftp_transfer, folder, make_files(folder, SINGLE_MEGABYTES))
    ours, old, peer = at_each_loss(run, partial(run, **released()), uftp)
    for share in LOSSES[1:]:
        peers = {RELEASE: old[share], name: peer[share]}
        against(f"goodput at {share:.0%} loss", ours[share], peers)
        kept = (ratios(each[share], each[0]) for each in (ours, peer))
        compare(f"share of the goodput kept at {share:.0%} loss", *kept, name, "")

    run = partial(lossy, folder, megabytes=SINGLE_MEGABYTES, NCMAD_OFFLOAD="0")
    ours, old = at_each_loss(run, partial(run, **released()))
    compare("goodput in single datagrams, no loss", ours[0], old[0], RELEASE)
    for share in LOSSES[1:]:
        compare(f"goodput in single datagrams, {share:.0%} loss", ours[share], old[share], RELEASE)
        show(f"share kept in single datagrams, {share:.0%} loss", ratios(ours[share], ours[0]))


def loss_variants(folder):
    for name, share, settings in (
        ("10 ms links", 0.05, {"phy_flags": ["--link-delay=10ms"]}),
        ("three sources", 0.1, {"channel": "lc3-05", "sources": "ABC"}),
    ):
        run = partial(lossy, folder, megabytes=MEGABYTES // 2, **settings)
        results = alternate(partial(run, share), partial(run, 0))
        compare(f"goodput with {name}, {share:.0%} loss", *results, "no loss")
