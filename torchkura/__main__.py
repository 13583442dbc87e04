"""`python -m torchkura`."""

from torchkura.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
