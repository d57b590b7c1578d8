"""Commands that draw."""

from lazyloop.cli.options import Commands

COMMANDS: Commands = []
