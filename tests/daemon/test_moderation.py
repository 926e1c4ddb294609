"""Reads pause for a bulk transfer, and never for messages at the same rate."""

from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from ncmad.daemon import moderation


@pytest.mark.parametrize(("reads_per_bundle", "pauses"), [(1, False), (2, False), (20, True)])
def test_only_a_stream_with_few_bundles_waits(monkeypatch, reads_per_bundle, pauses):
    loop, receiver, turn = Mock(), SimpleNamespace(drained=True), 0
    monkeypatch.setattr(moderation, "asyncio", SimpleNamespace(get_running_loop=lambda: loop))
    monkeypatch.setattr(moderation, "time", SimpleNamespace(monotonic=lambda: turn * 4e-4))

    def read():  # 20 MB/s
        receiver.size, receiver.bundles = 8000, int(turn % reads_per_bundle == 0)

    moderation.Moderator(Mock(), receiver, read, 1 << 22)
    while turn < 50:
        loop.add_reader.call_args.args[1]()
        turn += 1
    assert loop.call_later.called == pauses
