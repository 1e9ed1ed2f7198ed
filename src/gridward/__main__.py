"""`python -m gridward`."""

from gridward.cli.main import main

main()
