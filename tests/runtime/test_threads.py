import threading
from functools import partial

import numpy as np
import pytest

from coxpois.runtime import tall
from coxpois.runtime.threads import Pool, for_each, in_shares, side_by_side
from tests.cohorts import assert_close


def test_two_tasks_run_at_once_and_keep_their_order():
    barrier = threading.Barrier(2, timeout=30)
    with Pool(2):
        assert for_each(lambda name: (barrier.wait(), name)[1], "ab") == ["a", "b"]


def test_one_thread_or_no_pool_uses_only_the_caller():
    with Pool(4), Pool(1):
        assert set(side_by_side(*[threading.get_ident] * 50)) == {threading.get_ident()}
    assert set(side_by_side(*[threading.get_ident] * 50)) == {threading.get_ident()}


def test_tasks_may_share_out_work_while_every_thread_is_busy():
    def leaves(depth):
        return sum(for_each(leaves, [depth - 1] * 3)) if depth else 1

    with Pool(2) as pool:
        assert list(pool.map(leaves, [4] * 6)) == [81] * 6


def test_the_first_task_to_be_listed_gives_the_error_though_it_fails_last():
    failed = threading.Event()

    def late():
        assert failed.wait(30)
        raise IndexError("first")

    def early():
        failed.set()
        raise ValueError("second")

    with Pool(2), pytest.raises(IndexError, match="first"):
        side_by_side(late, early, partial(pytest.fail, "no task begins after an error"))


@pytest.mark.parametrize("rows", [0, 1, 7, 20_001, 1_000_003])
def test_shares_cover_the_rows_once_whatever_the_threads(rows):
    alone = in_shares(lambda share: share, rows, 30)
    with Pool(3):
        assert in_shares(lambda share: share, rows, 30) == alone
    assert [0, *(share.stop for share in alone)] == [*(share.start for share in alone), rows]
    assert (len(alone) > 1) == (rows > 20_000)


@pytest.mark.parametrize("rows, width", [(5, 3), (5, 0), (50_001, 20)])
def test_tall_matrices(rows, width):
    rng = np.random.default_rng(rows)
    left, right, small = rng.random((rows, width)), rng.random((rows, 4)), rng.random((width, 2))
    with Pool(2):
        assert_close(tall.cross(left, right), left.T @ right, 1e-12)
        assert_close(tall.times(left, small), left @ small, 1e-13)
        assert np.array_equal(tall.scaled(right[:, 0], left), right[:, :1] * left)
