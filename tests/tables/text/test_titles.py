"""Only text that is read must be in the encoding given."""

import pytest

import coxpois
from coxpois.options.groups.reading import Reading
from coxpois.tables.open import open_table

ROWS = "".join(f"{row};{row},5;a\r\n" for row in range(3000))


def saved(tmp_path, text):
    (path := tmp_path / "a.csv").write_bytes(text.encode("cp1252"))
    return open_table(path, Reading())


def test_a_title_in_another_encoding_is_skipped_like_any_other(tmp_path):
    table = saved(tmp_path, "Kohorte Süd\r\n\r\nid;age;town\r\n" + ROWS)
    assert table.read(["age"]).to_series().to_list() == [row + 0.5 for row in range(3000)]


@pytest.mark.parametrize(
    "rest", ["id;âge;town\r\n" + ROWS, "id;age;town\r\n1;2;ü\r\n" + ROWS, f"id;age;town\r\n{ROWS}1;2;ü\r\n"], ids=len
)
def test_names_and_values_in_another_encoding_are_refused(tmp_path, rest):
    with pytest.raises(coxpois.InputError, match="--encoding"):
        saved(tmp_path, "Kohorte Süd\r\n\r\n" + rest)
