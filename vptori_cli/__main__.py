"""`python -m vptori_cli` is the `vptori` command."""

from vptori_cli.cli.app import main

if __name__ == "__main__":
    main()
