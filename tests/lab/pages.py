"""A visitor to the pages of an in-process `Fleet`, without a browser."""

import html
import re
import shlex

from fastapi.testclient import TestClient

from tests.lab.fleet import bearer


class Visitor:
    def __init__(self, fleet, secret=None):
        self.client = TestClient(fleet.app, follow_redirects=False)
        if secret:
            assert self.sign_in(secret).status_code == 303
            self.csrf = csrf_in(self.html("/"))

    def sign_in(self, secret, **fields):
        csrf = csrf_in(self.html("/login"))
        return self.client.post("/login", data={"csrf": csrf, "token": secret, **fields})

    def post(self, path, headers=None, **fields):
        return self.client.post(path, data={"csrf": self.csrf, **fields}, headers=headers)

    def html(self, path):
        answer = self.client.get(path)
        assert answer.status_code == 200, answer.text
        return answer.text

    def text(self, path):
        return text_of(self.html(path).partition("<main")[2].partition(">")[2])

    def rows(self, path):
        """The text of each row in the tables' bodies."""
        bodies = "".join(re.findall("<tbody>.*?</tbody>", self.html(path), re.S))
        return [text_of(row) for row in re.findall("<tr>.*?</tr>", bodies, re.S)]

    def names(self, path):
        return re.findall('<th scope="row"><a [^>]*>(.*?)</a>', self.html(path))

    @property
    def signed_in(self):
        return self.client.get("/").status_code == 200


def csrf_in(page):
    return re.search('name="csrf" value="(.*?)"', page)[1]


def text_of(markup):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", markup)).split())


def boxes(page):
    return [html.unescape(text) for text in re.findall("<pre[^>]*>(.*?)</pre>", page, re.S)]


def chosen_by(fleet, lines):
    """The hosts that the first of the lines for Ansible writes."""
    _, _, query, *filters = shlex.split(lines.partition(" --format hosts > hosts\n")[0])
    asked = [("format", "hosts"), *(one.split("=", 1) for one in filters)]
    answer = fleet.client.get(f"/api/v1/queries/{query}/run", params=asked, headers=bearer(fleet.reader))
    assert answer.status_code == 200, answer.text
    return answer.text.split()
