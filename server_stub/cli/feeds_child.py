"""The process that updates one feed for `serve --feeds`. It reads its task as a line of JSON."""

import json
import os
import signal
import sys
import threading
from contextlib import closing

from server_stub.clock import system_clock
from server_stub.problems import Problem
from server_stub.store.schema import open_database

EXPLAINED = 3  # the exit status after a failure whose cause it has printed


def _end_with_the_receiver() -> None:
    """Another receiver may now have the lock."""
    os.read(0, 1)
    os._exit(0)


def _main() -> int:
    for stop in signal.SIGINT, signal.SIGTERM:  # the receiver gets them too, and then ends this process
        signal.signal(stop, signal.SIG_IGN)
    db, name, records = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_the_receiver, daemon=True).start()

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
