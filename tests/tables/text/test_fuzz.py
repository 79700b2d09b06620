"""Seeded fuzzing of the text parsers: a result or a refusal, and never a row lost from a sound file."""

import csv
import io
import random

import pytest

from coxpois.errors import InputError
from coxpois.options.groups.reading import Reading
from coxpois.runtime import decoding
from coxpois.tables.open import open_table
from coxpois.tables.values import numbers

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.errors.FitWarning")

SEEDS = [
    "id,zip,age,day\n" + '1,00501,"57.5",2001-04-18\n2,10001,NA,2001-04-19\n' * 20,
    "Titel\r\n\r\nid;wert;tag\r\n" + "1;1.234,5;18.04.2001 10:30\r\n2;TRUE;01.02.01\r\n" * 20,
    "# c\nzip start no2\n1 2 2\n" + " 501 0.0 19.1 # x\n" * 40,
]
SPLINTERS = [
    *'",;\t|#\n\r .-:e0',
    "\0",
    "\ufeff",
    "é",
    "\xa0",
    "\x85",
    "٣",
    "NA",
    "inf",
    "Total",
    "9" * 25,
    '""',
    "sep=;\n",
]
READINGS = [Reading(), Reading(), Reading(decimal=","), Reading(date_format="%d.%m.%y"), Reading(encoding="utf-16")]


def mutated(rng):
    data = bytearray(rng.choice(SEEDS).encode())
    for _ in range(rng.randint(1, 5)):
        at = rng.randrange(min(len(data), rng.choice([40, 4000])) + 1)
        splinter = rng.choice(SPLINTERS).encode() if rng.random() < 0.9 else rng.randbytes(2)
        data[at : at + rng.choice([0, 0, 0, 1, 1, 3, 9999])] = splinter
    return bytes(data)


@pytest.mark.parametrize("seed", range(4))
def test_damaged_text_gives_a_table_or_a_refusal(tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    opened = 0
    for _ in range(60):
        monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", rng.choice([200, 1 << 22]))
        path = tmp_path / rng.choice(["a.csv", "a.dat"])
        path.write_bytes(mutated(rng))
        try:
            table = open_table(path, rng.choice(READINGS))
        except InputError as refusal:
            assert path.name in str(refusal)
            continue
        opened += 1
        names = [name for name in table.schema if name not in table.problems]
        frame = table.read(names)
        assert dict(frame.schema) == {name: table.schema[name] for name in names}
        for name in names:
            try:
                assert len(numbers(table, frame, name)) == table.height
            except InputError as refusal:
                assert path.name in str(refusal)
    assert opened


@pytest.mark.parametrize("seed", range(20))
def test_whatever_the_csv_module_writes_is_read_back(tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    monkeypatch.setattr(decoding, "BLOCK_CHARACTERS", rng.choice([300, 1 << 22]))
    alphabet = rng.choice(["ab", 'ab ,;"é#', 'abcdefgh \n,"'])
    rows = [
        (at, f"<{''.join(rng.choices(alphabet, k=3))}>", rng.gauss(), at % 2, 0) for at in range(rng.randint(1, 150))
    ]
    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
    csv.writer(text, delimiter=rng.choice(",;\t|"), quoting=quoting).writerows([("id", "note", "x", "y", "z"), *rows])
    encoding = rng.choice(["utf-8", "utf-16", "cp1252"])
    (tmp_path / "a.csv").write_bytes(text.getvalue().encode(encoding))
    assert open_table(tmp_path / "a.csv", Reading(encoding=encoding)).read().rows() == rows
