import codecs
import re

import pytest

from agent.config.loading import load_config
from agent.config.reference import sample_config
from agent.config.token import find_token, take_from_environment
from agent.errors import UsageError

CLEAN = 'hostname = "wéb-01"\ntags = ["prod"]\n\n[apt]\ntimeout = "1m30s"\n'


@pytest.fixture
def load(tmp_path):
    def run(content):
        path = tmp_path / "config.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path)

    take_from_environment.cache_clear()
    yield run
    take_from_environment.cache_clear()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('hostnmae = "a"', 'unknown key "hostnmae". Did you mean "hostname"?'),
        ("[APT]", 'unknown key "APT". Did you mean "apt"?'),
        ('[apt]\nrefrsh = "auto"', 'unknown key "apt.refrsh". Did you mean "refresh"?'),
        ('[server]\ntoken = "s3cret"', 'unknown key "server.token". Put the token in a file of its own'),
        ('token = "s3cret"', 'unknown key "token". Put the token in a file of its own'),
        ('[server]\ntags = ["a"]', 'unknown key "server.tags". It belongs above the first heading'),
        ('[apt]\nhostname = "a"', 'unknown key "apt.hostname". It belongs above the first heading'),
        ('[[ignore]]\nname = "a"\ncheckers = ["apt"]', 'Did you mean "checker"?'),
        ('[[ignore]]\nname = "a"\nuntil = "31.1.2027"', "until: must be a date, such as 2027-01-31"),
        ('url = "https://a"', "belongs under the heading [server]"),
        ('checkers = ["dokcer"]', 'checkers: there is no checker "dokcer". Did you mean "docker"?'),
        ('[[ignore]]\nname = "a"\nchecker = "atp"', 'ignore[1].checker: there is no checker "atp"'),
        (
            '[[ignore]]\nname = "a"\nuntill = 2027-01-01',
            'unknown key "ignore[1].untill". Did you mean "until"?',
        ),
        ('[ignore]\nname = "a"', "double brackets"),
        ('[apt]\nrefresh = "often"', "apt.refresh: Input should be 'auto', 'always' or 'never'"),
        ("[apt]\ntimeout = 30", "apt.timeout: '30' is not a length of time"),
        ('[apt]\ntimeout = "0s"', "apt.timeout: must be longer than 0s"),
        ("apt = true", "apt: must be a table"),
        ('tags = "prod"', "tags: must be a list"),
        ("checkers = []", "checkers: List should have at least 1 item"),
        ('[server]\nurl = "updates.example.com"', "server.url: must be an address such as"),
        ('[server]\nurl = "https://me:s3cret@example.com"', "server.url: must hold no login"),
        ("\nhostname = “a”", "line 2"),
        (CLEAN.encode("cp1252"), "line 1 is not UTF-8"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_remedy(load, tmp_path, content, message):
    with pytest.raises(UsageError) as caught:
        load(content)
    assert str(caught.value).startswith(str(tmp_path / "config.toml"))
    assert message in str(caught.value)
    assert "s3cret" not in str(caught.value)


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace("\n", "\r").encode(),
        *(CLEAN.encode(encoding) for encoding in ("utf-16-be", "utf-16-le", "utf-32")),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(load, saved):
    config = load(saved)
    assert (config.core.hostname, config.core.tags) == ("wéb-01", ["prod"])
    assert config.checker("apt").settings.timeout.total_seconds() == 90


@pytest.mark.parametrize(
    "address", ["https://a.example/x", "https://a.example/x/", "https://a.example/x/api/v1/report/"]
)
def test_the_url_keeps_its_prefix_and_the_environment_wins(load, monkeypatch, address):
    monkeypatch.setenv("UPDATE_AGENT_URL", address)
    assert load('[server]\nurl = "https://b.example"').core.server.url == "https://a.example/x/api/v1/report"


def test_where_the_token_comes_from(load, tmp_path, monkeypatch):
    def token(content=""):
        take_from_environment.cache_clear()
        return find_token(load(content))

    with pytest.raises(UsageError, match=r"Cannot read the token from .*/token"):
        token()
    (tmp_path / "token").write_bytes("beside\r\n".encode("utf-16"))
    assert token() == "beside"
    (tmp_path / "credentials").mkdir()
    (tmp_path / "credentials/token").write_text("credential")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path / "credentials"))
    assert token() == "credential"
    (tmp_path / "named").write_text("named\n")
    assert token('server.token_file = "named"') == "named"
    monkeypatch.setenv("UPDATE_AGENT_TOKEN", "environment")
    assert token('server.token_file = "named"') == "environment"
    (tmp_path / "token").write_text("Bearer s3cret")
    with pytest.raises(UsageError, match="the token alone") as caught:
        token()
    assert "s3cret" not in str(caught.value)


def test_the_sample_config_is_valid_as_it_is_and_with_every_line_uncommented(load):
    sample = sample_config({"server.url": "https://a.example", "tags": ['"quoted"']})
    assert load(sample).core.tags == ['"quoted"']
    config = load(re.sub(r"^# (\w+ = .*|\[\[ignore]])$", r"\1", sample, flags=re.M))
    assert config.core.ignore[0].name == "postgresql-*"
    assert set(config.sections) == set(config.known)


def test_bad_usage_exits_2(host):
    host.finds()
    for arguments, message in [
        (["--only", "dmeo"], 'Did you mean "demo"?'),
        (["--config", "/nowhere.toml"], "/nowhere.toml: No such file"),
        (["--format", "xml"], "xml"),
        (["--only"], "--only: expected one argument. See `update-agent run --help`."),
        (["--token", "secret"], "No flag --token."),
        (["--token=secret"], "No flag --token."),
        (["secret"], "Too many arguments."),
    ]:
        done = host.run("run", *arguments)
        assert (done.returncode, done.stdout) == (2, "")
        assert message in done.stderr
        assert "secret" not in done.stderr
