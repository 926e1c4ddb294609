"""`keygen`."""

from argparse import Namespace

from ncmad.daemon.keys import write_key


def keygen(args: Namespace) -> None:
    write_key(args.file)
