"""Commands that help to write a problem file."""

from lazyloop.cli.options import Commands

COMMANDS: Commands = []
