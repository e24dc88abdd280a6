import sys

from bilby_nullstream.cli.main import program

if __name__ == "__main__":
    sys.exit(program())
