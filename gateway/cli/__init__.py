"""The `flowgw` command: one thin module for each subcommand."""
