"""`python -m bayes_psem`."""

from bayes_psem.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
