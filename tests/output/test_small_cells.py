"""The rule of --min-cell."""

import numpy as np
import pytest

from coxpois.output.small_cells import SmallCells

RULE = SmallCells(11)


@pytest.mark.parametrize(
    ("counts", "hidden"),
    [
        ([500, 11, 0], []),
        ([500, 10, 0, 40], [1, 3]),  # a zero is no cover
        ([500, 3, 4, 40], [1, 2, 3]),  # their sum is small too
        ([500, 6, 7, 40], [1, 2]),
        ([500, 1], [0, 1]),
    ],
)
def test_a_small_part_takes_the_next_smallest_with_it(counts, hidden):
    assert np.flatnonzero(RULE.hidden(counts)).tolist() == hidden
    assert not SmallCells().hidden(counts).any()


def test_a_group_is_hidden_for_any_of_its_counts():
    people, events = np.array([100, 200, 300]), np.array([95, 150, 280])
    assert RULE.hidden(events, people - events).tolist() == [True, False, True]


def test_no_line_of_a_table_gives_a_cell_away():
    rng = np.random.default_rng(1)
    for _ in range(100):
        cells = rng.integers(1, 90, rng.integers(2, 6, 2))
        hidden = RULE.hidden_in_table(cells)
        assert hidden[cells < 11].all()
        for line, marks in (*zip(cells, hidden, strict=True), *zip(cells.T, hidden.T, strict=True)):
            assert marks.all() or not marks.any() or (marks.sum() > 1 and line[marks].sum() >= 11)


def test_totals_that_differ_by_little():
    assert RULE.too_close([1000, 1000, 900, 897]).tolist() == [False, False, True, True]
