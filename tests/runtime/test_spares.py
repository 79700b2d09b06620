"""Memory is used again only when nothing can still see it."""

import weakref

from coxpois.runtime.spares import Spares

SIZE = 1 << 20


def test_memory_comes_back_as_zeros_once_its_last_view_is_gone():
    spares = Spares()
    first = spares.zeros(SIZE)
    first[:], address, view = 1, first.ctypes.data, first[8:].reshape(-1, 8)[::2]
    del first
    second = spares.zeros(SIZE)
    assert second.ctypes.data != address and view.all()
    del view
    third = spares.zeros(SIZE)
    assert third.ctypes.data == address and not third.any()


def test_memory_of_another_size_is_given_up_and_all_is_on_closing():
    spares = Spares()
    small = weakref.ref(spares.zeros(SIZE).base.obj)
    assert small() is not None
    lent = spares.zeros(3 * SIZE)
    assert small() is None and len(lent) == 3 * SIZE
    large = weakref.ref(lent.base.obj)
    spares.close()
    del lent
    assert large() is None
