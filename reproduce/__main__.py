import sys

from reproduce.frame.command import main

if __name__ == "__main__":
    sys.exit(main())
