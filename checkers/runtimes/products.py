"""The six products, and how each is recognised without running it."""

from typing import NamedTuple

VERSION = r"(\d{1,4}(?:\.\d{1,4}){0,2})"


class Product(NamedTuple):
    id: str
    """As endoflife.date names it."""
    name: str
    programs: str
    """This and the next are patterns for a whole name."""
    packages: str
    headers: tuple[str, ...]
    """Below the program's prefix, where `{}` is the program's name."""
    in_header: str
    """This and the next are patterns whose groups make up the version."""
    in_program: str | None
    """None where the program's name ends in its release."""
    variable: str
    """What its official image, and every image built on that, keeps the version in."""


# MariaDB stands before MySQL, whose names it also uses.
PRODUCTS = (
    Product(
        "nodejs",
        "Node.js",
        programs=r"node(js)?",
        packages=r".*node.*|nsolid",
        headers=("include/node/node_version.h",),
        in_header=r"(?s)NODE_MAJOR_VERSION (\d+).*?NODE_MINOR_VERSION (\d+).*?NODE_PATCH_VERSION (\d+)",
        in_program=rf"nodejs\.org/download/release/v{VERSION}/",
        variable="NODE_VERSION",
    ),
    Product(
        "php",
        "PHP",
        programs=r"(ls)?php(-fpm|-cgi)?[\d.]*",
        packages=r".*php.*",
        headers=("include/php/main/php_version.h",),
        in_header=rf'define PHP_VERSION "{VERSION}',
        in_program=rf"X-Powered-By: PHP/{VERSION}",
        variable="PHP_VERSION",
    ),
    Product(
        "python",
        "Python",
        programs=r"python\d\.\d+",
        packages=r".*python.*",
        headers=("include/{}/patchlevel.h", "include/{}m/patchlevel.h"),
        in_header=rf'define PY_VERSION\s+"{VERSION}',
        in_program=None,
        variable="PYTHON_VERSION",
    ),
    Product(
        "postgresql",
        "PostgreSQL",
        programs=r"postgres",
        packages=r".*postgres.*",
        headers=("include/pg_config.h",),
        in_header=rf'define PG_VERSION "{VERSION}',
        in_program=rf"postgres \(PostgreSQL\) {VERSION}",
        variable="PG_VERSION",
    ),
    Product(
        "mariadb",
        "MariaDB",
        programs=r"mariadbd|mysqld",
        packages=r".*mariadb.*",
        headers=("include/mysql/mysql_version.h", "include/mysql/mariadb_version.h"),
        in_header=rf'define MYSQL_SERVER_VERSION\s+"{VERSION}-MariaDB',
        in_program=r"\x00(\d\d?\.\d\d?\.\d\d?)-MariaDB",
        variable="MARIADB_VERSION",
    ),
    Product(
        "mysql",
        "MySQL",
        programs=r"mysqld",
        packages=r".*mysql.*",
        headers=("include/mysql_version.h", "include/mysql/mysql_version.h"),
        in_header=rf'define MYSQL_SERVER_VERSION\s+"{VERSION}',
        in_program=r"\x00MySQL (\d\d?\.\d\d?\.\d\d?)\x00",
        variable="MYSQL_VERSION",
    ),
)


class Found(NamedTuple):
    product: Product
    version: str
    place: str
