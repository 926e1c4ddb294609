import json
import logging

import pytest

from ncmad.daemon.observers.logs import LINES_IN_A_BURST, start_logging


@pytest.mark.parametrize("as_json", [False, True])
def test_logs_are_limited_and_keep_text_as_text(capsys, monkeypatch, as_json):
    log, text = logging.getLogger("ncmad"), "100%s \x1b[2J\u202e\nforged"
    monkeypatch.setattr(log, "handlers", [])
    start_logging("info", as_json)
    for _ in range(500):
        log.info(text)
    lines = capsys.readouterr().err.splitlines()
    assert LINES_IN_A_BURST <= len(lines) < 2 * LINES_IN_A_BURST
    assert all(map(str.isprintable, lines))
    assert json.loads(lines[0])["message"] == text if as_json else "100%s \\x1b" in lines[0]
