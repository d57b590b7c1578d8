"""The command that writes tables for other programs."""

from lazyloop.cli.options import Commands

COMMANDS: Commands = []
