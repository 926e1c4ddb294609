"""Commands run in the test's own process, which saves starting Python and importing the libraries.

For what a command prints and writes. Signals, pipes and the environment need `support.processes`.
"""

import io
import json
from contextlib import chdir, redirect_stderr, redirect_stdout

from ncmad.cli.main import main
from support.processes import ncmad_json
from support.sampling import ALL_CASES


def command(*words, status=0, cwd="."):
    """Returns the standard output, or the standard error of a command that is meant to fail."""
    with chdir(cwd), redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        found = main(list(map(str, words)))
    assert found == status, err.getvalue()
    return (err if status else out).getvalue()


def command_json(*words, **settings):
    return json.loads(command(*words, "--json", **settings))


def live_json(*words, cwd="."):
    """A live run whose subject is not the processes: real in the soak, else in virtual time."""
    if ALL_CASES:
        return ncmad_json(*words, cwd=cwd)
    return command_json(*words, "--virtual-time", cwd=cwd)
