"""WordPress, its plugins and its themes."""

from datetime import timedelta

from protocol.report import System
from server_stub.ecosystems import orders
from server_stub.ecosystems.base import Applications, Credit, Source


class WordPress(Applications):
    name, feed, checker = "wordpress", "wordfence", "wordpress"
    kinds = "wordpress-core", "wordpress-plugin", "wordpress-theme"
    source = Source(
        "https://www.wordfence.com/api/intelligence/v3/vulnerabilities/production",
        Credit(
            "Wordfence Intelligence, copyright Defiant Inc.",
            "https://www.wordfence.com/wordfence-intelligence-terms-and-conditions/",
        ),
        every=timedelta(hours=12),
        layout="wordfence",
        key_variable="UPDATE_RECEIVER_WORDFENCE_KEY",
    )
    order = staticmethod(orders.php)
    packaged_as = "wordpress.*"

    def release_of(self, kind: str, system: System | None) -> str | None:
        return kind

    def spelled(self, name: str) -> str:
        return name.lower()


ECOSYSTEM = WordPress()
