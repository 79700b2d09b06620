"""Whatever any test makes the program say, its counts of people and its rows' places must be typed parts."""

import re

import pytest

from coxpois import messages
from coxpois.message_parts import Message

_COUNT = re.compile(r"(?<![\w.,-])(?<!than )(?<!1 to )\d[\d,]* (of the )?(rows?|events?(?! time)|person(?!-)|people)\b")
_ROW = re.compile(r"\(id |first id |\b(line|row) \d[\d,]* of ")


@pytest.fixture(autouse=True)
def private_things_are_parts(monkeypatch):
    """The program never searches its own words. This does, to find one that --min-cell or sharing would miss."""
    as_shown, add, untyped = messages._as_shown, messages.Warnings.add, []

    def words(text):
        return "|".join(part for part in Message.of(text).parts if isinstance(part, str))

    def showing(text):
        untyped.extend([text] if _COUNT.search(words(text)) else [])
        return as_shown(text)

    def adding(warnings, text):
        untyped.extend([text] if _ROW.search(words(text)) else [])
        add(warnings, text)

    monkeypatch.setattr(messages, "_as_shown", showing)
    monkeypatch.setattr(messages.Warnings, "add", adding)
    yield
    assert not untyped
