"""`python -m jaxhcp` is the `jaxhcp` command."""

from ._cli import main

if __name__ == "__main__":
    main()
