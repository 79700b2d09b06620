import threading
from concurrent.futures import ThreadPoolExecutor

from coxpois.runtime.locks import turn_at


def test_runs_take_turns_and_leave_no_file(tmp_path):
    counter, start = tmp_path / "counter", threading.Barrier(4)
    counter.write_text("0")

    def add(_):
        start.wait()
        for _ in range(50):
            with turn_at(counter):
                counter.write_text(str(int(counter.read_text()) + 1))

    with ThreadPoolExecutor(4) as runs:
        list(runs.map(add, range(4)))
    assert counter.read_text() == "200"
    assert list(tmp_path.iterdir()) == [counter]


def test_no_folder_is_made_for_the_lock(tmp_path):
    with turn_at(tmp_path / "absent" / "out"):
        assert not list(tmp_path.iterdir())
