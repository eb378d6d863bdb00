"""A fleet of thousands in seconds: 100 machines report for a month, and the database copies their rows."""

import random
from datetime import timedelta

from sqlalchemy import case, func, select, text

from protocol import Report
from server_stub.findings.job import catch_up
from server_stub.fleet.tokens import create_token, hash_secret, token_with
from server_stub.ingest.storing import store_batch
from server_stub.ingest.submission import Submission
from server_stub.store.tables import bodies, findings, machine_tags, machines, reports
from tests.lab.fleet import checker, report, update

ORIGINALS = 100
DAYS = 30
ROLES = ["web", "db", "api", "worker", "mail"]


def machine_report(number, version, time):
    """50 updates: `lib0`, 48 out of 600, and one that few machines have. Three change with `version`."""
    shared = ["lib0", *(f"lib{n}" for n in random.Random(number).sample(range(1, 500), 45))]
    shared += [f"lib{500 + (version * 3 + n) % 100}" for n in range(3)]
    updates = [update(name, f"1.{number % 3}", "2.0") for name in shared]
    updates.append(update(f"own{number % 20}", type="security" if number % 4 == 0 else "regular"))
    role = ROLES[number % len(ROLES)]
    return report(
        checker(*updates, error="A mirror did not answer." if number % 25 == 3 else None),
        hostname=f"{role}-{number}",
        timestamp=time,
        tags=[role, "prod" if number % 3 else "staging"],
    )


def fill(database, size, now):
    """Gives the secret of the token that the machines belong to."""
    with database.write() as connection:
        secret = create_token(connection, "agents", "report", now)
        token = token_with(connection, hash_secret(secret))
        for days_ago in range(DAYS - 1, -1, -1):
            time = now - timedelta(days=days_ago)
            reporting = (number for number in range(ORIGINALS) if days_ago > 2 or number % 20 != 7)
            batch = (Report.model_validate(machine_report(n, days_ago // 10, time)) for n in reporting)
            store_batch(connection, [Submission(one, token, time) for one in batch])
    catch_up(database, lambda: now)
    with database.write() as connection:
        _multiply(connection, size // ORIGINALS)
    if not database.path:
        with database.connect() as connection:  # what the server's autovacuum would soon do
            connection.execution_options(isolation_level="AUTOCOMMIT").execute(text("VACUUM ANALYZE"))
    return secret


def _multiply(connection, copies):
    numbered = (machines, bodies, reports, findings)
    last = {table: connection.scalar(select(func.max(table.c.id))) for table in numbered}
    for copy in range(1, copies):
        for table in (*numbered, machine_tags):
            leads_to = {"id": table, "machine_id": machines, "body_id": bodies, "report_id": reports}
            columns = [
                column + copy * last[leads_to[column.name]]
                if column.name in leads_to
                else _renamed(column, copy)
                for column in table.c
            ]
            originals = table.c.id <= last[table] if table in last else table.c.machine_id <= last[machines]
            connection.execute(table.insert().from_select(table.c.keys(), select(*columns).where(originals)))
    if connection.dialect.name == "postgresql":
        for table in numbered:
            connection.scalar(
                func.setval(func.pg_get_serial_sequence(table.name, "id"), last[table] * copies)
            )


def _renamed(column, copy):
    """A larger fleet also has more kinds of package."""
    if column.name.startswith("hostname"):
        return column + f"-{copy}"
    if column.name == "name":
        return case((column.like("own%"), column + f"-{copy}"), else_=column)
    return column
