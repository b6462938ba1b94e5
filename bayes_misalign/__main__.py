"""``python -m bayes_misalign``."""

from bayes_misalign.cli.main import main

if __name__ == "__main__":
    main()
