"""Transfers on the simulated network, set up and checked in a line."""

from ncmad.protocol.wire import datagrams as wire
from ncmad.protocol.wire import messages
from support.network import Network


def started(folder, sizes, old=(), **settings):
    """The daemons named in `old` announce no features."""
    net = Network(folder, **settings)
    net.old = old
    net.sink(), net.phy()
    files = {n: net.file(n.lower(), s) for n, s in zip(net.channel.sources, sizes, strict=False)}
    return net, files, [net.source(name, [path]) for name, path in files.items()]


def completes(net, files, sources):
    assert net.finish(*sources) == []
    return all(net.arrived(name, path) for name, path in files.items())


def progressed(source, amount):
    return lambda: source.machine.totals()["progress"] > amount


def control(datagrams):
    """The messages in the first datagram: its own, and those that a bundle carries."""
    if datagrams[0, 3] > wire.DatagramKind.CONTROL:
        return []
    message = messages.decode(datagrams[0, wire.HEADER_BYTES : -4].tobytes())
    return [message, *(messages.decode(bytes(each)) for each in getattr(message, "messages", ()))]
