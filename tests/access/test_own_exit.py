"""`sys.exit` in a user's policy is an error that names it, as it is in a user's channel."""

import sys

import pytest

from ncmad import RunError, simulate


@pytest.mark.parametrize("method", ["choose", "observe"])
def test_exit_does_not_end_the_program(method):
    methods = {"choose": lambda _, waiting, __: list(waiting), method: lambda *_: sys.exit(3)}
    policy = type("Exiting", (), {k: staticmethod(f) for k, f in methods.items()})
    with pytest.raises(RunError, match=f"policy's {method} raised SystemExit.* in slot 0"):
        simulate("lc2-04", 5, access=policy(), trials=1)
