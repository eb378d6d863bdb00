import pytest

from agent.commands.setup.toml_edit import with_key


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("", "NEW\n"),
        ("# Mine\n[apt]\n", "NEW\n# Mine\n[apt]\n"),
        ('# Labels\n# tags = ["prod"]\n', '# Labels\n# tags = ["prod"]\nNEW\n'),
        ('# tags = ["x"]\n  "tags"=["]#"]  # why\n', '# tags = ["x"]\n  NEW  # why\n'),
        ("tags = [\n  'a',\n  '''b''',\n] # why\ninventory = false", "NEW # why\ninventory = false"),
        ('[own]\ntags = ["its"]\n', 'NEW\n[own]\ntags = ["its"]\n'),
        ('hostname = """\ntags = []\n"""\ntags = []\n', 'hostname = """\ntags = []\n"""\nNEW\n'),
    ],
)
def test_only_the_key_changes(before, after):
    assert with_key(before, "tags", ['a"\\', "é"]) == after.replace("NEW", 'tags = ["a\\"\\\\", "é"]')


def test_a_key_of_a_table_is_added_changed_and_taken_out():
    added = with_key("[server] # ours\nurl = 'u'\n", "server.ca_file", "/a")
    assert added == "[server] # ours\nca_file = \"/a\"\nurl = 'u'\n"
    assert with_key(added, "server.ca_file", "/b") == added.replace("/a", "/b")
    assert with_key(added, "server.ca_file", None) == "[server] # ours\n\nurl = 'u'\n"
    assert with_key("server = { url = 'u' }", "server.ca_file", "/a") is None
