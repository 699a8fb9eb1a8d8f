"""`python -m mdpfarm`."""

from mdpfarm.cli import main

if __name__ == "__main__":
    main()
