"""Sites made of a few files, and a stand-in for api.wordpress.org, which tests cannot reach."""

import json
from urllib.parse import parse_qsl, urlsplit

from tests.lab.web import Reply, WebServer


def write(path, content=""):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def make_core(core, version="6.4.3", *, content="wp-content"):
    write(
        core / "wp-includes/version.php", f"<?php\n/** @global $wp_version */\n$wp_version = '{version}';\n"
    )
    write(core / "wp-settings.php")
    if content:
        (core / content).mkdir(parents=True, exist_ok=True)
    return core


def make_bedrock(project, version="6.4.3"):
    make_core(project / "web/wp", version)
    write(
        project / "web/wp-config.php",
        "<?php\nrequire_once dirname(__DIR__) . '/vendor/autoload.php';\n"
        "require_once dirname(__DIR__) . '/config/application.php';\n",
    )
    write(
        project / "config/application.php",
        "<?php\n$root_dir = dirname(__DIR__);\n$webroot_dir = $root_dir . '/web';\n"
        "Config::define('CONTENT_DIR', '/app');\n"
        "Config::define('WP_CONTENT_DIR', $webroot_dir . Config::get('CONTENT_DIR'));\n",
    )
    (project / "web/app").mkdir()
    return project


def add_plugin(content, slug, version="1.0", *, file=None, headers="", code=""):
    text = f"<?php\n/**\n * Plugin Name: {slug.title()}\n * Version: {version}\n * {headers}\n */\n{code}"
    return write(content / "plugins" / (file or f"{slug}/{slug}.php"), text)


def add_theme(content, slug, version="1.0", *, headers="", index="index.php"):
    if index:
        write(content / "themes" / slug / index)
    text = f"/*\nTheme Name: {slug.title()}\nVersion: {version}\n{headers}\n*/\n"
    return write(content / "themes" / slug / "style.css", text)


def form_of(request):
    return {name: json.loads(value) for name, value in parse_qsl(request.body.decode())}


def query_of(request):
    return dict(parse_qsl(urlsplit(request.path).query, keep_blank_values=True))


def _numbers(version):
    return [int(part) if part.isdecimal() else -1 for part in str(version or 0).split(".")]


class FakeDirectory(WebServer):
    """Answers in the shapes of the real one. `replies` overrides what is under a path."""

    def __init__(self):
        super().__init__(self._answer)
        self.statuses = {"6.4.3": "latest", "6.1.1": "insecure", "6.1.9": "outdated", "6.4.2": "insecure"}
        self.plugins = {}
        self.themes = {}
        self.closed = {}
        self.replies = {}

    def asked(self, path):
        return [request for request in self.requests if request.path.startswith(path)]

    def _answer(self, request):
        path = urlsplit(request.path).path
        for prefix, reply in self.replies.items():
            if path.startswith(prefix):
                return reply
        routes = {
            "/core/stable-check/1.0/": lambda _: self.statuses,
            "/core/version-check/1.7/": self._core,
            "/plugins/update-check/1.1/": self._plugins,
            "/themes/update-check/1.1/": self._themes,
            "/plugins/info/1.2/": self._info,
        }
        body = routes[path](request) if path in routes else Reply(404)
        return body if isinstance(body, Reply) else Reply(body=body)

    def _core(self, request):
        installed = _numbers(query_of(request)["version"])
        [latest] = [version for version, status in self.statuses.items() if status == "latest"]
        if installed >= _numbers(latest):
            ahead = [("development", "9.9-alpha-1")] if installed > _numbers(latest) else []
            offers = [*ahead, ("latest", latest)]
        else:
            patched = [v for v, status in self.statuses.items() if status != "insecure"]
            offers = [("upgrade", latest), *(("autoupdate", v) for v in patched if _numbers(v) > installed)]
        return {
            "offers": [
                {
                    "response": kind,
                    "current": v,
                    "version": v,
                    "php_version": "7.0.0",
                    "partial_version": False,
                }
                for kind, v in offers
            ],
            "translations": [],
        }

    def _plugins(self, request):
        form, updates, current = form_of(request), {}, {}
        core = request.headers["User-Agent"].partition(";")[0].partition("/")[2]
        for key, headers in form["plugins"]["plugins"].items():
            slug = {"hello.php": "hello-dolly"}.get(key, key.partition("/")[0])
            if slug in self.plugins:
                entry = {"id": f"w.org/plugins/{slug}", "slug": slug, "plugin": key, "banners_rtl": []}
                entry |= _entry(self.plugins[slug], f"https://wordpress.org/plugins/{slug}/")
                ahead = _numbers(entry["new_version"]) > _numbers(headers["Version"])
                fits = _numbers(entry["requires"]) <= _numbers(core)
                (updates if ahead and fits else current)[key] = entry
        rest = {"no_update": current or []} if form.get("all") else {}
        return {"plugins": updates or [], "translations": [], **rest}

    def _themes(self, request):
        updates, current = {}, {}
        for key, headers in form_of(request)["themes"]["themes"].items():
            if key in self.themes:
                entry = {"theme": key, **_entry(self.themes[key], f"https://wordpress.org/themes/{key}/")}
                ahead = _numbers(entry["new_version"]) > _numbers(headers["Version"])
                (updates if ahead else current)[key] = entry
        return {"themes": updates or [], "no_update": current or [], "translations": []}

    def _info(self, request):
        slugs = query_of(request)["request[slugs]"].split(",")
        return Reply(422) if len(slugs) > 100 else {slug: self._about(slug) for slug in slugs}

    def _about(self, slug):
        if slug in self.closed:
            return {"error": "closed", "slug": slug, "closed": True, "reason": self.closed[slug]}
        return {"slug": slug, "name": slug} if slug in self.plugins else {"error": "Plugin not found."}


def _entry(listing, url):
    """`listing` is a version, or the fields of an entry."""
    fields = listing if isinstance(listing, dict) else {"new_version": listing}
    return {"url": url, "requires": False, "requires_php": False, **fields}
