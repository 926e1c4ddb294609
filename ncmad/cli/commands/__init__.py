"""Every command: its options, an example, and the function that runs it."""

from ncmad.cli.commands import channels, daemons, simulation, sweeps, testbed, theory
from ncmad.cli.commands.command import Command

__all__ = ["COMMANDS", "GROUPS", "Command"]

COMMANDS = {
    **testbed.COMMANDS,
    **daemons.COMMANDS,
    **theory.COMMANDS,
    **simulation.COMMANDS,
    **sweeps.COMMANDS,
    **channels.COMMANDS,
}
GROUPS = {"channel": ("list, show, fit and derive channels, and make traces", "ncmad channel list")}
