"""The export routes of a `Fleet`, as an admin calls them."""

from tests.lab.fleet import bearer

EXPORTS = "/api/v1/exports"


def definition(**fields):
    return {"name": "Weekly audit", "query": "pending_updates", "format": "csv", **fields}


class Exports:
    def __init__(self, fleet):
        self.fleet = fleet
        self.admin = fleet.token("exporter", "admin")

    def call(self, method, path="", body=None, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()} | bearer(self.admin)
        return self.fleet.client.request(method, EXPORTS + path, json=body, headers=headers)

    def create(self, **fields):
        answer = self.call("POST", body=definition(**fields))
        assert answer.status_code == 201, answer.text
        return answer.json()

    def change(self, number=1, **fields):
        """Reads the export and sends it back with these changes."""
        read = self.call("GET", f"/{number}")
        return self.call("PUT", f"/{number}", read.json() | fields, if_match=read.headers["ETag"])

    def generate(self, number=1):
        answer = self.call("POST", f"/{number}/generate")
        assert answer.status_code == 201, answer.text
        return answer.json()

    def history(self, number=1):
        return self.fleet.get(f"{EXPORTS}/{number}/history")["items"]

    def output(self, instance="latest", number=1):
        return self.fleet.ask(f"{EXPORTS}/{number}/history/{instance}/output")
