"""Priorities for systemd's journal, as the line prefixes of sd-daemon(3)."""

import os
import sys

_SYSLOG = {"debug": 7, "info": 6, "warning": 4, "error": 3, "critical": 2}


def journal_prefix(level: str) -> str:
    """Empty unless stderr is the journal: the variable alone may be inherited from a parent."""
    if not (journal := os.environ.get("JOURNAL_STREAM")):
        return ""
    try:
        found = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return ""
    return f"<{_SYSLOG[level]}>" if journal == f"{found.st_dev}:{found.st_ino}" else ""
