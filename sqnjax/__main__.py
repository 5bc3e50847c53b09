"""`python -m sqnjax`"""

from sqnjax.cli import main

if __name__ == "__main__":
    main()
