"""Reports with markup, quotes, escape sequences and very long text in every field."""

from tests.lab.fleet import checker, report, update

ATTACK = "\"'><img src=x id=owned></title></pre>{{7*7}}\x1b[2J\x9b\x00\u202e\r\n\\"
ACTED_ON = "\x1b\x9b\x00\u202e\r"


def hostile_report(round=0, **fields):
    def text(field, length):
        return f"{field}{ATTACK}".ljust(length, "W")

    updates = [
        update(
            text("name", 255),
            text("current", 100),
            text(f"new{round}", 100),
            type="security",
            source=text(f"/source{number}", 255),
            phasing=text("phasing", 100),
            url=url,
        )
        for number, url in enumerate(["javascript:alert(1)", text("https://advisory.invalid/", 2000)])
    ]
    texts = {name: text(f"{name}{round}", 20_000) for name in ("summary", "error", "update_hint")}
    return report(
        checker(*updates, name=text("checker", 100), **texts),
        hostname=text("hostname", 255),
        tags=[text("tag", 100)],
        os=text("os", 255),
        agent_version=text("agent", 100),
        **fields,
    )
