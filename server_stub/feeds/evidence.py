"""All that the kept feeds say of one flaw, and where their silence proves nothing."""

import re
from collections import defaultdict
from datetime import datetime, timedelta
from functools import cache

from sqlalchemy import Connection

from server_stub.ecosystems import ecosystem_of, ecosystems, feed_of
from server_stub.ecosystems.base import Applications, Distribution, Ecosystem
from server_stub.feeds import lookup, state
from server_stub.feeds.entries import CVE
from server_stub.feeds.lookup import Affected
from server_stub.store.columns import AnyRow

_NEWS_FOR = timedelta(days=7)  # after the first feed names a flaw, the others may not have looked at it yet
_APPLICATIONS = [one for one in ecosystems().values() if isinstance(one, Applications)]
_FOREIGN = "It has a build that the feed does not describe, such as a vendor's; ask its publisher."
_NO_ORDER = "Its version cannot be compared with the feed's; compare them by hand."


class Evidence:
    """Good for one transaction."""

    def __init__(self, connection: Connection, id: str, now: datetime) -> None:
        self.names = lookup.aliases_of(connection, id)
        self.ranges = lookup.affected_by(connection, id)
        self._by_package: dict[tuple[str | None, str], dict[str, list[Affected]]] = defaultdict(dict)
        for one in self.ranges:
            self._by_package[one.release, one.package].setdefault(one.flaw.id, []).append(one)
        self._releases = {one.release for one in self.ranges}
        self._of_systems = {one.package for one in self.ranges if _is_system(one.release)}
        self._suspects = {one: self._names_in(one) for one in ecosystems().values()}
        self.packages = {one.package for one in self.ranges}.union(*self._suspects.values())
        self.is_of_a_kernel = any(
            isinstance(one, Distribution) and one.kernel in self._of_systems for one in ecosystems().values()
        )
        own = set(map(ecosystem_of, self._releases))
        self.is_of_an_application = not own.isdisjoint(_APPLICATIONS)
        self.lists_binaries = any(isinstance(one, Distribution) and not one.shares_names for one in own)

        records = lookup.records_naming(connection, self.names)
        self._naming = {feed for feed, _ in records}
        bare = {feed for feed, record in records if not CVE.fullmatch(record.id)}  # only an advisory has it
        self._unreadable = lookup.unreadable_in(connection, self.names, self._naming) | (
            bare - set(map(feed_of, self._releases))
        )
        first = min((record.since for _, record in records if record.since), default="")
        self._is_news = first > f"{now - _NEWS_FOR:%F}"
        self.unnamed = self._why_unnamed(id)
        self.may_be_in_a_system = bool(self._of_systems or self._unreadable or not self.ranges)

        self._covered = state.covered(connection)
        self._fault_of = cache(lambda feed: next(iter(state.warnings(connection, [feed], now)), None))
        self._knows = cache(lambda release, name: any(lookup.ranges_in(connection, release, [name])))
        self._judged = cache(self._judge_version)
        self.doubt_about = cache(self._doubt_about)

    def _names_in(self, ecosystem: Ecosystem) -> set[str]:
        """What it would call the packages to which the other feeds give the flaw."""
        if isinstance(ecosystem, Applications):
            pairs = ((name, prefix) for name in self._of_systems for prefix in ecosystem.prefixes)
            return {name.removeprefix(prefix) for name, prefix in pairs if name.startswith(prefix)}
        return self._of_systems | {
            prefix + one.package.lstrip("@").replace("/", "-")
            for one in self.ranges
            if isinstance(registry := ecosystem_of(one.release), Applications)
            for prefix in registry.prefixes
        }

    def _why_unnamed(self, id: str) -> str | None:
        if not self._naming:
            return f"No feed names {id}. It may be too new, or mistyped; see `update-receiver feeds list`."
        if self._is_news and not self.ranges:
            return f"{id} is new, and no feed says yet which packages have it; ask again later."
        return None

    def holding(self, release: str | None, name: str, version: str, stream: str) -> Affected | None:
        return self._judged(release, name, version, stream).affected

    def is_left_in(self, release: str | None, name: str, version: str, stream: str) -> bool:
        """Whether a version that would be the fix has it too, or may have."""
        return bool(version) and any(self._judged(release, name, version, stream))

    def judge(self, line: AnyRow) -> tuple[Affected | None, str | None]:
        """Of a row of `packages`: the range that holds it, or else why it may have the flaw."""
        release, name, ecosystem = line.release, line.feed_name, ecosystem_of(line.release)
        is_listed = (release, name) in self._by_package
        is_suspect = not self._suspects[ecosystem].isdisjoint({name, line.name, line.source_package}) or (
            line.is_kernel and self.is_of_a_kernel
        )
        if line.is_foreign and (is_listed or is_suspect):
            return None, _FOREIGN
        if is_listed:
            affected, in_doubt = self._judged(release, name, line.feed_version, line.stream)
            return affected, _NO_ORDER if in_doubt else None
        if is_suspect and release in self._covered and not self._is_cleared(line):
            remedy = "ask again later" if self._is_news else "ask its publisher"
            return None, f"{name} has it elsewhere, and the feed says nothing of it in {release}; {remedy}."
        return None, None

    def _is_cleared(self, line: AnyRow) -> bool:
        """Whether its own feed, which does not give the flaw to this package, would have done so."""
        release = line.release
        if (release, line.source_package) in self._by_package:  # the advisory lists other parts of it
            return not self.is_left_in(release, line.source_package, line.feed_version, line.stream)
        lags = self._is_news and feed_of(release) not in self._naming
        return ecosystem_of(release).lists_unfixed and not lags and self._knows(release, line.feed_name)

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

    def may_be_under(self, checker: str) -> bool:
        """Whether a place that this checker did not see could have it."""
        return all(self._may_be_in(one) for one in _APPLICATIONS if one.checker == checker)

    def _may_be_in(self, ecosystem: Applications) -> bool:
        """A distribution's feed also tells of the applications and libraries that it ships."""
        shipped = any(re.fullmatch(ecosystem.packaged_as, name) for name in self._of_systems)
        named = ecosystem.feed in self._naming or ecosystem.feed in self._unreadable
        return shipped or named or not self.ranges

    def _doubt_about(self, release: str | None, kind: str, *, in_container: bool) -> str | None:
        """Of a place that was seen whole, and has no affected version."""
        where = " in a container" * in_container
        if not release:
            return f"No feed describes its {kind} packages{where}; ask their publisher."
        ecosystem, feed = ecosystem_of(release), feed_of(release)
        if isinstance(ecosystem, Applications) and not self._may_be_in(ecosystem):
            return None
        if feed in self._unreadable:
            return (
                f"The {feed} feed has a record that may be about it, but is of no use; see {ecosystem.page}."
            )
        if fault := self._fault_of(feed):
            return fault
        if isinstance(ecosystem, Applications):
            if release not in self._covered and feed not in self._naming:
                return (
                    f"Only single records of the {feed} feed are kept; "
                    f"run `update-receiver feeds import {feed} FILE` with its whole zip."
                )
        elif release not in self._covered:
            return f"The {feed} feed does not cover {release}{where}; move to a release that is supported."
        elif isinstance(ecosystem, Distribution) and self._may_be_unlisted(ecosystem, release):
            return f"The {feed} feed lists only fixes, and has none for {release}{where}; ask its publisher."
        return None

    def _may_be_unlisted(self, ecosystem: Distribution, release: str) -> bool:
        """Where names are shared, `judge` looks for the other distributions' packages instead."""
        if ecosystem.lists_unfixed or release in self._releases:
            return False
        return not self.ranges or bool(self._of_systems and not ecosystem.shares_names)


def _is_system(release: str) -> bool:
    return isinstance(ecosystem_of(release), Distribution)
