"""Compile skbayesmix for this machine, so that no fit has to."""

import argparse
import sys

from skbayesmix import precompile
from skbayesmix._numerics.jit.cache import folder
from skbayesmix._warnings import holding_warnings


def _main() -> None:
    """Run ``python -m skbayesmix``: compile everything, and fail if it cannot be cached."""
    parser = argparse.ArgumentParser("python -m skbayesmix", description=__doc__)
    parser.add_argument("-q", "--quiet", action="store_true", help="print nothing but errors")
    quiet = parser.parse_args().quiet
    try:
        with holding_warnings() as held:
            precompile(verbose=not quiet)
    except RuntimeError as error:
        sys.exit(str(error))
    if held:  # a container's build should fail, not ship without the cache
        sys.exit(str(held[0]))
    if not quiet:
        print(f"The compiled code is in {folder()}")


if __name__ == "__main__":
    _main()
