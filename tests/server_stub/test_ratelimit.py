from datetime import timedelta

from server_stub.ingest.ratelimit import PER_MINUTE, RateLimit
from tests.lab.fleet import START


def passing(limit, **after):
    return sum(not limit.wait("web-01", START + timedelta(**after)) for _ in range(1500))


def test_a_burst_of_1000_passes_and_then_60_a_minute():
    limit = RateLimit(PER_MINUTE)
    assert [passing(limit), passing(limit, minutes=1), passing(limit, days=1)] == [1000, 60, 1000]


def test_0_turns_it_off():
    assert passing(RateLimit(0)) == 1500


def test_a_clock_set_back_locks_nobody_out():
    limit = RateLimit(PER_MINUTE)
    limit.wait("web-01", START)
    assert passing(limit, days=-1) == 999
