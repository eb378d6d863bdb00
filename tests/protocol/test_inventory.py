from hypothesis import given
from hypothesis import strategies as st

from protocol import CheckerResult
from protocol.inventory import Package, as_lines, read_lines

WORD = st.text("ab1.:+", min_size=1, max_size=3)


@given(st.lists(st.builds(Package, WORD, WORD, WORD, WORD, st.sampled_from(["", "kernel,running"]))))
def test_lines_read_back_in_any_order(packages):
    text = as_lines(packages)
    assert text == as_lines(reversed(packages))
    read = {(*line[:2], line.source, line.mark) for line in read_lines(text.split("\n"))}
    assert read == {(*line[:2], line.source, line.mark) for line in packages}


@given(st.builds(Package, st.text(min_size=1), st.text(), st.text(), st.text(), st.text()))
def test_no_text_makes_a_second_line_or_a_sixth_field(package):
    text = as_lines([package])
    assert "\n" not in text and text.count("\t") <= 4


def test_short_and_long_lines_are_taken():
    assert list(read_lines(["a", "", "b\t1\t\t\t\tlater"])) == [Package("a", ""), Package("b", "1")]


def test_fields_of_another_shape_are_dropped_and_the_entry_kept():
    update = {"name": "a", "current_version": "1", "new_version": "2", "type": "regular", "priority": "low"}
    fields = {"updates": [update | {"advisories": 7, "source_package": []}], "inventory": {"cpus": 4}}
    entry = CheckerResult.model_validate({"name": "x", "summary": "", **fields})
    assert entry.model_dump(exclude_none=True) == {"name": "x", "summary": "", "updates": [update]}
