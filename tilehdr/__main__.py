"""`python -m tilehdr`, where the `tilehdr` command is not on the path."""

from tilehdr.cli.main import main

if __name__ == "__main__":
    main()
