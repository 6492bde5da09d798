"""`python -m gateway` is `flowgw`."""

from gateway.cli.main import main

main()
