#!/usr/bin/python3
"""An outside radio for `ncmad phy`: two sources, modulated, added and decoded by GNU Radio."""

import argparse
import functools
import queue
import select
import signal
import socket
import sys
import threading
import time

from waveform import Packets, Radio

SLOT_BYTES = 8
SILENCE = 0.02  # seconds that a slot waits for its second packet
MOST_WAITING_SLOTS = 256
RECEIVE_BUFFER = 1 << 22  # the phy may send 64 slots at once

Address = tuple[str, int]


class Aligner:
    """Pairs packets by slot number. It remembers no past slot, so numbers may skip or restart."""

    def __init__(self) -> None:
        self._waiting: dict[int, tuple[float, Packets]] = {}

    def add(self, source: int, slot: int, packet: bytes, now: float) -> None:
        _, packets = self._waiting.setdefault(slot, (now + SILENCE, [None, None]))
        packets[source] = packet

    def take(self, now: float) -> list[tuple[int, Packets]]:
        """Slots that are full or overdue, and all before them, since results go back in order."""
        crowded = len(self._waiting) >= MOST_WAITING_SLOTS
        due = [
            slot
            for slot, (deadline, packets) in self._waiting.items()
            if all(packets) or deadline <= now or crowded
        ]
        last = max(due, default=-1)
        return [
            (slot, self._waiting.pop(slot)[1]) for slot in sorted(self._waiting) if slot <= last
        ]


@functools.lru_cache(maxsize=16)
def warn_once(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def address(text: str) -> Address:
    host, _, port = text.rpartition(":")
    if not (host and port.isdecimal() and int(port) < 1 << 16):
        raise argparse.ArgumentTypeError(f"{text!r} is not HOST:PORT")
    try:
        return socket.gethostbyname(host), int(port)
    except (OSError, UnicodeError):
        raise argparse.ArgumentTypeError(f"{host!r} has no IPv4 address") from None


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    for flag, port, meaning in [
        ("--first", 7411, "the phy's --transmit for the channel's first source"),
        ("--second", 7412, "the same for its second source"),
        ("--results", 7410, "the phy's --receive"),
    ]:
        default = f"127.0.0.1:{port}"
        parser.add_argument(flag, type=address, default=default, metavar="ADDR", help=meaning)
    parser.add_argument("--packet-size", type=int, default=1280, metavar="T", help="as the sink's")
    parser.add_argument("--snr", type=float, default=6, metavar="DB", help="each source's Es/N0")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of phases and noise")
    options = parser.parse_args()
    if not 16 <= options.packet_size <= 16384:
        parser.error(f"--packet-size must be from 16 to 16384, not {options.packet_size}")
    if not -100 <= options.snr <= 100:
        parser.error(f"--snr must be from -100 to 100, not {options.snr}")
    if options.seed < 0:
        parser.error(f"--seed must be at least 0, not {options.seed}")
    if not options.results[1]:
        parser.error("--results needs the port of the phy's --receive, not 0")
    return options


def listen(where: Address) -> socket.socket:
    port = socket.socket(type=socket.SOCK_DGRAM)
    port.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
    try:
        port.bind(where)
    except OSError as error:
        sys.exit(f"cannot listen on {where[0]}:{where[1]}: {error.strerror}")
    return port


def answer(port: socket.socket, phy: Address, slot: int, results: list[bytes]) -> None:
    try:
        for result in [*results, b""]:  # the number alone says that the slot is complete
            port.sendto(slot.to_bytes(SLOT_BYTES, "big") + result, phy)
    except OSError as error:
        warn_once(f"cannot send results to {phy[0]}:{phy[1]}: {error.strerror}")


def serve(ports: list[socket.socket], radio: Radio, size: int, stop: threading.Event) -> None:
    aligner = Aligner()
    while not stop.is_set():
        readable, _, _ = select.select(ports, [], [], SILENCE / 2)
        now = time.monotonic()
        for port in readable:
            datagram = port.recv(1 << 16)
            slot, packet = int.from_bytes(datagram[:SLOT_BYTES], "big"), datagram[SLOT_BYTES:]
            if len(packet) == size:
                aligner.add(ports.index(port), slot, packet, now)
            else:
                warn_once(f"dropping packets of {len(packet)} bytes: --packet-size is {size}")
        for due in aligner.take(now):
            try:
                radio.feed.slots.put_nowait(due)
            except queue.Full:
                warn_once("dropping slots that come too fast: raise the phy's --slot-time")


def main() -> None:
    options = parse()
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    ports = [listen(options.first), listen(options.second)]
    # Results leave from a transmitter's address, which the phy accepts.
    report = functools.partial(answer, ports[0], options.results)
    radio = Radio(options.packet_size, options.snr, options.seed, report)
    radio.start()
    try:
        print("listening on", *("{}:{}".format(*port.getsockname()) for port in ports), flush=True)
        serve(ports, radio, options.packet_size, stop)
    finally:
        radio.stop()
        radio.wait()


if __name__ == "__main__":
    main()
