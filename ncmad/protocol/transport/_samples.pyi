class TransportAck:
    """What is known when the peer acknowledges a datagram. Counts run from the handshake."""

    sent: int
    """Bytes up to and including it."""
    sends: int
    """The sends that those took. With GSO, a send may be lost as a whole. A bundle that ends a
    send of packets counts as one more."""
    sending: float
    """The seconds that they took at the pacing rate, without the pauses."""
    received: int
    departed: float
    arrived: float
    """On the peer's clock."""
    late: float
    """How long after `departed` it really left."""
    slowed: float
    """The seconds that sending bursts has so far taken beyond their plan."""
    packet_sends: int
    """Those of `sends` that held packets, and not control."""

    def __init__(
        self,
        sent: int,
        sends: int,
        sending: float,
        received: int,
        departed: float,
        arrived: float,
        late: float = 0,
        slowed: float = 0,
        packet_sends: int = 0,
    ) -> None: ...
    def loss_since(self, earlier: TransportAck) -> float:
        """The share that was lost. Reordering moves bytes between ACKs, so it can be negative."""

class RoundTrip:
    """A smoothed RTT, after RFC 6298."""

    mean: float
    high: float
    is_sampled: bool
    def sample(self, seconds: float) -> None: ...
    @property
    def timeout(self) -> float: ...

class WindowedMin:
    """The least value of the last one or two periods. A period has at least `samples` values."""

    value: float
    def __init__(self, period: float, samples: int = 1) -> None: ...
    def update(self, value: float, now: float) -> float: ...
    def restart(self, value: float, now: float) -> None: ...
