"""Debian's WordPress, installed on a private MariaDB, with every request routed to a local server."""

import contextlib
import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.lab.tools import missing, need, need_daemon, wait_for
from tests.lab.wordpress import write

PACKAGE = Path("/usr/share/wordpress")
HOST = "secret-site.test"

_CONFIG = """<?php
define('DB_NAME', '{name}');
define('DB_USER', 'root');
define('DB_PASSWORD', '');
define('DB_HOST', 'localhost:{socket}');
define('WP_HTTP_BLOCK_EXTERNAL', true);
define('WP_ACCESSIBLE_HOSTS', '127.0.0.1');
$table_prefix = 'wp_';
{more}
require_once ABSPATH . 'wp-settings.php';
"""
_STAY_LOCAL = """<?php
add_filter('pre_wp_mail', '__return_false');
add_filter('pre_http_request', function ($reply, $arguments, $url) {
    if ($reply !== false || parse_url($url, PHP_URL_HOST) === '127.0.0.1') {
        return $reply;
    }
    return wp_remote_request(preg_replace('~^\\w+://[^/]*~', '%s', $url), $arguments);
}, PHP_INT_MAX, 3);
"""


def php(code, stdin=""):
    """What the code prints, as JSON."""
    done = subprocess.run([need("php"), "-r", code], input=stdin, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout)


@contextlib.contextmanager
def open_folder():
    """A scratch folder that other users can enter, which pytest's own are not."""
    with tempfile.TemporaryDirectory(prefix="wordpress-") as folder:
        os.chmod(folder, 0o755)
        yield Path(folder)


class MariaDb:
    def __init__(self, socket):
        self.socket = socket

    def sql(self, statement):
        command = [need("mariadb"), "--no-defaults", "-S", self.socket, "-uroot", "-Ne", statement]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    def checksums(self, name):
        tables = ",".join(f"{name}.{table}" for table in self.sql(f"SHOW TABLES FROM {name}").split())
        return self.sql(f"CHECKSUM TABLE {tables}")


@contextlib.contextmanager
def mariadb():
    with open_folder() as folder:
        options = ["--no-defaults", f"--datadir={folder}/data", "--innodb-log-file-size=4M"]
        options += ["--innodb-flush-log-at-trx-commit=0", *(["--user=root"] if os.geteuid() == 0 else [])]
        setup = [need_daemon("mariadb-install-db"), *options, "--auth-root-authentication-method=normal"]
        subprocess.run([*setup, "--skip-test-db", "--skip-name-resolve"], check=True, capture_output=True)
        command = [need("mariadbd"), *options, "--skip-networking", f"--socket={folder}/socket"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
            try:
                wait_for((folder / "socket").exists, "MariaDB")
                yield MariaDb(folder / "socket")
            finally:
                server.kill()


class RealSite:
    def __init__(self, path, database, local_url):
        if not PACKAGE.is_dir():
            missing("wordpress")
        shutil.copytree(PACKAGE, path, ignore=shutil.ignore_patterns("js", "images", "fonts", ".htaccess"))
        self.path, self.content, self.name = path, path / "wp-content", path.name
        self.database = database
        database.sql(f"CREATE DATABASE {self.name}")
        self.configure()
        write(self.content / "mu-plugins/stay-local.php", _STAY_LOCAL % local_url)
        self.run(
            "require ABSPATH . 'wp-admin/includes/upgrade.php';"
            "wp_install('Test', 'admin', 'admin@example.com', false, '', 'password');",
            before=f"define('WP_INSTALLING', true); define('WP_SITEURL', 'http://{HOST}');",
        )

    def configure(self, more=""):
        write(
            self.path / "wp-config.php",
            _CONFIG.format(name=self.name, socket=self.database.socket, more=more),
        )

    def become_network(self):
        self.run(
            "require ABSPATH . 'wp-admin/includes/upgrade.php';"
            "foreach ($wpdb->tables('ms_global') as $table => $name) $wpdb->$table = $name;"
            f"install_network(); populate_network(1, '{HOST}', 'admin@example.com', 'Test');"
        )
        self.configure(
            "define('MULTISITE', true); define('SUBDOMAIN_INSTALL', false);"
            f"define('DOMAIN_CURRENT_SITE', '{HOST}'); define('PATH_CURRENT_SITE', '/');"
        )

    def run(self, code, *, before=""):
        """Runs PHP inside the site, and gives what it leaves in `$out`."""
        return php(
            f"$_SERVER['HTTP_HOST'] = '{HOST}'; $_SERVER['REQUEST_URI'] = '/'; $out = null;"
            f"define('DISABLE_WP_CRON', true); {before} require '{self.path}/wp-load.php';"
            f"require_once ABSPATH . 'wp-admin/includes/admin.php'; {code}"
            "echo json_encode($out, JSON_INVALID_UTF8_SUBSTITUTE);"
        )
