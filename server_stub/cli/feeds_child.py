"""The process that updates one feed for `serve --feeds`."""

import sys
from contextlib import closing

from server_stub.children import read_task
from server_stub.clock import system_clock
from server_stub.problems import Problem
from server_stub.store.schema import open_database

EXPLAINED = 3  # the exit status after a failure whose cause it has printed


def _main() -> int:
    db, name, records = read_task()

    from server_stub.feeds.importing import describe
    from server_stub.feeds.updating import update_feed
    from server_stub.findings.job import catch_up

    try:
        with closing(open_database(db)) as database:
            try:
                print(describe(database, name, update_feed(database, name, records, system_clock())))
            finally:  # some records may have come before a failure
                catch_up(database, system_clock)
    except Problem as problem:
        print(problem)
        return EXPLAINED
    return 0


if __name__ == "__main__":
    sys.exit(_main())
