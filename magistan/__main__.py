"""`python -m magistan`."""

from magistan.cli.main import main

if __name__ == "__main__":
    main(prog_name="magistan")
