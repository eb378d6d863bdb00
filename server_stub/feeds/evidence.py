"""All that the kept feeds say of one flaw, and where their silence proves nothing."""

import re
from collections import defaultdict
from datetime import datetime, timedelta
from functools import cache

from sqlalchemy import Connection

from server_stub.ecosystems import ecosystem_of, ecosystems, feed_of
from server_stub.ecosystems.base import Applications, Distribution, Ecosystem
from server_stub.feeds import lookup, state
from server_stub.feeds.lookup import Affected
from server_stub.store.columns import AnyRow

_NEWS_FOR = timedelta(days=7)  # after a flaw enters KEV, the distributions may not have looked at it yet


class Evidence:
    """Good for one transaction."""

    def __init__(self, connection: Connection, id: str, now: datetime) -> None:
        self._connection = connection
        self.names = lookup.aliases_of(connection, id)
        self.ranges = lookup.affected_by(connection, id)
        self._by_package: dict[tuple[str | None, str], dict[str, list[Affected]]] = defaultdict(dict)
        for one in self.ranges:
            self._by_package[one.release, one.package].setdefault(one.flaw.id, []).append(one)
        self.packages = {one.package for one in self.ranges}
        self._releases = {one.release for one in self.ranges}
        self._of_systems = {one.package for one in self.ranges if _is_system(one.release)}
        self.is_of_a_kernel = any(
            isinstance(one, Distribution) and one.kernel in self._of_systems for one in ecosystems().values()
        )
        self.may_be_in_a_system = bool(self._of_systems or not self.ranges)
        self._covered = state.covered(connection)
        self._faults = {feed.name: state.fault_of(feed, now) for feed in state.kept(connection)}
        self._unreadable = lookup.unreadable_in(connection, id)
        self.unnamed = self._why_unnamed(id, now)
        self.doubt_about = cache(self._doubt_about)
        self._judged = cache(self._judge_version)
        self._knows = cache(lambda release, name: any(lookup.ranges_in(connection, release, [name])))

    def _why_unnamed(self, id: str, now: datetime) -> str | None:
        feeds = {feed for feed, _ in lookup.records_naming(self._connection, self.names)}
        if self.ranges or feeds - {"kev"}:
            return None
        if not feeds:
            return f"No feed names {id}. It may be too new, or mistyped; see `update-receiver feeds list`."
        if any(
            now - day < _NEWS_FOR for day in lookup.exploited_since(self._connection, self.names).values()
        ):
            return f"{id} has just entered KEV, and no feed says yet which packages have it; ask again later."
        return None

    def holding(self, release: str | None, name: str, version: str, stream: str) -> Affected | None:
        return self._judged(release, name, version, stream).affected

    def is_left_in(self, release: str | None, name: str, version: str, stream: str) -> bool:
        """Whether a version that would be the fix has it too, or may have."""
        return bool(version) and any(self._judged(release, name, version, stream))

    def judge(self, line: AnyRow) -> tuple[Affected | None, str | None]:
        """Of a row of `packages`: the range that holds it, or else why it may have the flaw."""
        release, name, ecosystem = line.release, line.feed_name, ecosystem_of(line.release)
        own_names, is_listed = {name, line.name, line.source_package}, (release, name) in self._by_package
        elsewhere = isinstance(ecosystem, Distribution) and (
            not own_names.isdisjoint(self._of_systems) or (line.is_kernel and self.is_of_a_kernel)
        )
        if line.is_foreign and (is_listed or elsewhere):
            return (
                None,
                "It has a build that the feed does not describe, such as a vendor's; ask its publisher.",
            )
        if is_listed:
            affected, in_doubt = self._judged(release, name, line.feed_version, line.stream)
            return (
                affected,
                "Its version cannot be compared with the feed's; look at the record." * in_doubt or None,
            )
        if (
            elsewhere
            and release in self._covered
            and not (ecosystem.lists_unfixed and self._knows(release, name))
        ):
            return (
                None,
                f"Another release's {name} has it, and the feed is silent on {release}; ask its publisher.",
            )
        return None, None

    def _judge_version(self, release: str | None, name: str, version: str, stream: str) -> lookup.Judgement:
        """An advisory's id may stand for several flaws."""
        each = [
            lookup.judge(ranges, version, stream)
            for ranges in self._by_package.get((release, name), {}).values()
        ]
        return next(
            (one for one in each if one.affected), lookup.Judgement(None, any(one.in_doubt for one in each))
        )

    def is_placed_in(self, release: str | None) -> bool:
        return release in self._releases

    def may_be_under(self, checker: str, *, in_container: bool) -> bool:
        """Whether a place that this checker did not see could have it."""
        if in_container:
            return self.may_be_in_a_system
        applications = (one for one in ecosystems().values() if isinstance(one, Applications))
        return all(self._may_be_in(one) for one in applications if one.checker == checker)

    def _may_be_in(self, ecosystem: Applications) -> bool:
        """A distribution's feed also tells of the applications and libraries that it ships."""
        shipped = any(re.fullmatch(ecosystem.packaged_as, name) for name in self._of_systems)
        return shipped or not self.ranges or ecosystem in map(ecosystem_of, self._releases)

    def _doubt_about(self, release: str | None, kind: str, *, in_container: bool) -> str | None:
        """Of a place that was seen whole, and has no affected version."""
        if in_container and not self.may_be_in_a_system:
            return None
        where = " in a container" * in_container
        if not release:
            return f"No feed describes its {kind} packages{where}; ask their publisher."
        ecosystem, feed = ecosystem_of(release), feed_of(release)
        if feed in self._unreadable:
            return f"The {feed} feed's record of it cannot be read; look at {ecosystem.page}."
        if isinstance(ecosystem, Applications) and not self._may_be_in(ecosystem):
            return None
        if fault := self._faults.get(feed):
            return f"The {feed} feed {fault}; `update-receiver feeds update` fetches it."
        if release not in self._covered and not self._has_own_record(ecosystem):
            if feed in self._faults and not isinstance(ecosystem, Applications):
                return (
                    f"The {feed} feed does not cover {release}{where}; move to a release that is supported."
                )
            return f"No feed covers {release}{where}; the whole {feed} feed would."
        if isinstance(ecosystem, Distribution) and self._may_be_unlisted(ecosystem, release):
            return f"The {feed} feed lists only fixes, and has none for {release}{where}; ask its publisher."
        return None

    def _may_be_unlisted(self, ecosystem: Distribution, release: str) -> bool:
        """Where names are shared, `judge` looks for the other distributions' packages instead."""
        if ecosystem.lists_unfixed or release in self._releases:
            return False
        return not self.ranges or bool(self._of_systems and not ecosystem.shares_names)

    def _has_own_record(self, ecosystem: Ecosystem) -> bool:
        """One that was fetched singly is whole."""
        return isinstance(ecosystem, Applications) and ecosystem.singly and ecosystem.name in self._releases


def _is_system(release: str) -> bool:
    return isinstance(ecosystem_of(release), Distribution)
