"""Run the benchmarks, or the groups named. Nothing else should run on the machine meanwhile."""

import argparse

from threadpoolctl import threadpool_limits

from examples.benchmarks import long_tables, scaling, speed
from examples.reporting import ignore_convergence_warnings, print_table


def main():
    groups = {**speed.GROUPS, **long_tables.GROUPS, **scaling.GROUPS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of: {', '.join(groups)}")
    names = parser.parse_args().groups or list(groups)
    if unknown := set(names) - set(groups):
        parser.error(f"unknown groups: {', '.join(sorted(unknown))}")
    ignore_convergence_warnings()  # the rows that must converge check it themselves
    with threadpool_limits(1):
        print_table(speed.HEADER, (row for name in names for row in groups[name]()))


if __name__ == "__main__":
    main()
