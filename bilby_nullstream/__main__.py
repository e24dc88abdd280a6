import sys

from bilby_nullstream.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
