"""`python -m wassprop_gym` is the `wassprop` command."""

from wassprop_gym.cli import main

if __name__ == "__main__":
    main()
