"""Bottlenecks and policers, in network namespaces, against the release and TCP."""

import operator
import re
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice

from lan import Lan, Transfer, narrowed
from table import FEW_ROUNDS, RELEASE, ROUNDS, against, alternate, compare, released, show
from transfer import make_files

FIRST_HOP, SECOND_HOP = ("A", "phy"), ("phy", "sink")
SHALLOW, DEEP = "30 kB", "3 s"
BOTTLENECKS = (FIRST_HOP, SHALLOW), (SECOND_HOP, SHALLOW), (FIRST_HOP, DEEP)
SECONDS = {1: 16, 10: 8, 100: 3, 1000: 3}
"""Of a transfer, by the link's Mbit/s: long enough that its start-up hardly counts."""


def perfect(folder):
    if not (path := folder / "perfect.toml").exists():
        path.write_text('sources = ["A"]\n[outcomes]\nA = 1\n')
    return path


def filling(folder, megabits):
    return make_files(folder, megabits * SECONDS[megabits] // 8, 1)


def through(folder, megabits, hop, queue, control=None, **settings):
    """Goodput in Mbit/s, of ncmad or of TCP with that congestion control."""
    queue_bytes = {SHALLOW: 30e3, DEEP: 3 * megabits / 8e-6}[queue]
    with narrowed(folder, hop, megabits, queue_bytes) as lan:
        if control:
            return lan.tcp(*hop, SECONDS[megabits], control) * 8e-6
        paths = filling(folder, megabits)
        return Transfer(lan, paths, perfect(folder), **settings).goodput() * 8e-6


def bottleneck(folder, megabits, rounds, at_once):
    """TCP fills the link to within 1% on either hop, so it runs once for each queue."""
    perfect(folder), filling(folder, megabits)
    run = partial(through, folder, megabits)
    jobs = [partial(run, FIRST_HOP, queue, "cubic") for queue in (SHALLOW, DEEP)]
    for case in BOTTLENECKS:
        jobs += [partial(run, *case), partial(run, *case, **released())] * rounds
    with ThreadPoolExecutor(at_once) as pool:
        results = pool.map(operator.call, jobs)
        tcp = {queue: next(results) for queue in (SHALLOW, DEEP)}
        for hop, queue in BOTTLENECKS:
            rates = list(islice(results, 2 * rounds))
            peers = {RELEASE: rates[1::2], "TCP Cubic": [tcp[queue]] * rounds}
            measure = f"{megabits} Mbit/s to the {hop[1]}, queue of {queue}"
            against(measure, rates[::2], peers, "Mbit/s")


def slow_links(folder):
    """These leave the processor idle, so one round is enough, and several run at once."""
    bottleneck(folder, 1, rounds=1, at_once=8)
    bottleneck(folder, 10, rounds=1, at_once=4)


def fast_links(folder):
    for megabits in 100, 1000:
        bottleneck(folder, megabits, ROUNDS, at_once=1)


def beside_tcp(folder, control):
    with narrowed(folder, FIRST_HOP, 100, 250e3) as lan:
        transfer = Transfer(lan, make_files(folder, 160, 1), perfect(folder)).under_way()
        before, started = transfer.arrived(), time.monotonic()
        theirs = lan.tcp(*FIRST_HOP, 8, control)
        ours = (transfer.arrived() - before) / (time.monotonic() - started) * 1280 / 1351
        return ours * 8e-6, theirs * 8e-6


def policed_megabytes(megabits):
    return megabits * (16 if megabits < 10 else 8) // 8


def through_policer(folder, megabits):
    """Goodput in Mbit/s, and what was sent over what a perfect link would have needed."""
    with Lan(folder, "A") as lan:
        lan.police(*FIRST_HOP, megabits)
        [path] = paths = make_files(folder, policed_megabytes(megabits), 1)
        transfer = Transfer(lan, paths, perfect(folder))
        return transfer.goodput() * 8e-6, transfer.sent() / (path.stat().st_size * 1351 / 1280)


def tcp_through_policer(folder, megabits):
    """TCP's share of the link, once the source has emptied the bucket."""
    with Lan(folder, "A") as lan:
        lan.police(*FIRST_HOP, megabits)
        Transfer(lan, make_files(folder, 2 * megabits, 1), perfect(folder)).under_way()
        time.sleep(2)
        return lan.tcp(*FIRST_HOP, 8, "cubic") * 8e-6 / megabits


def policers(folder):
    """One round. The slow ones leave the processor idle, so they run at once."""
    perfect(folder)
    for rates, at_once in ((2, 20), 4), ((200,), 1):
        for megabits in rates:
            make_files(folder, policed_megabytes(megabits), 1), make_files(folder, 2 * megabits, 1)
        with ThreadPoolExecutor(at_once) as pool:
            alone = pool.map(partial(through_policer, folder), rates)
            beside = pool.map(partial(tcp_through_policer, folder), rates)
        for megabits, (goodput, sent), share in zip(rates, alone, beside, strict=True):
            show(f"policer of {megabits} Mbit/s: goodput alone", [goodput], "Mbit/s")
            show(f"policer of {megabits} Mbit/s: sent over needed", [sent])
            show(f"policer of {megabits} Mbit/s: share of TCP Cubic beside it", [share])


def pings(folder):
    with narrowed(folder, FIRST_HOP, 10, 4e6) as lan:
        Transfer(lan, make_files(folder, 10, 1), perfect(folder)).under_way()
        printed = lan.run("A", f"ping -i 0.05 -c 100 {lan.address('phy', 'A')}").stdout
        times = [float(each) for each in re.findall(r"time=([\d.]+)", printed)]
        return statistics.mean(times), max(times)


def beside_slow_source(folder, sources):
    with narrowed(folder, FIRST_HOP, 100, 250e3, "AB") as lan:
        lan.narrow("B", "phy", 1, 500e3)
        paths = make_files(folder, 32)[:sources]
        return Transfer(lan, paths, "lc2-04").goodput("A") * 8e-6


def until_rate(transfer, megabits, settled):
    """Seconds until half a second carries 0.8 of the rate, and `settled` holds."""
    started, samples = time.monotonic(), []
    while (now := time.monotonic()) < started + 20:
        samples.append((now, transfer.arrived()))
        (first, before), (_, after) = samples[max(0, len(samples) - 6)], samples[-1]
        if len(samples) > 5 and (after - before) / (now - first) > 1e5 * megabits and settled():
            break
        time.sleep(0.1)
    return now - started


def changing_rate(folder):
    with narrowed(folder, FIRST_HOP, 100, 1e6) as lan:

        def short_queue():
            printed = lan.run("A", f"ping -c 1 {lan.address('phy', 'A')}").stdout
            return float(re.search(r"time=([\d.]+)", printed)[1]) < 50

        transfer = Transfer(lan, make_files(folder, 160, 1), perfect(folder)).under_way()
        delays = []
        for megabits in (10, 100):
            time.sleep(2)
            lan.narrow(*FIRST_HOP, megabits, 1e6)
            delays.append(until_rate(transfer, megabits, short_queue))
        assert len(transfer.events("phy", "join")) == len(transfer.events("sink", "phy")) == 1
        return delays


def sharing(folder):
    def rounds(run, *arguments):
        return zip(*(run(folder, *arguments) for _ in range(FEW_ROUNDS)), strict=True)

    for control in "Cubic", "BBR":
        measure = f"100 Mbit/s with a 20 ms queue, shared with {control}"
        compare(measure, *rounds(beside_tcp, control.lower()), f"TCP {control}", "Mbit/s")
    mean, worst = rounds(pings)
    show("mean ping through 10 Mbit/s and a deep queue", mean, "ms")
    show("the longest of those pings", worst, "ms")
    runs = (partial(beside_slow_source, folder, count) for count in (2, 1))
    results = alternate(*runs, rounds=1)
    compare("a source on 100 Mbit/s, beside one on 1 Mbit/s", *results, "alone", "Mbit/s")
    down, up = rounds(changing_rate)
    show("following a drop from 100 to 10 Mbit/s", down, "s")
    show("following its return", up, "s")
