import itertools

import pytest

from eisdl.runtime.background import prefetched


def test_items_come_in_order_and_then_the_producers_error():
    seen = []
    with pytest.raises(ZeroDivisionError):
        seen.extend(prefetched(6 // x for x in (3, 2, 1, 0)))
    assert seen == [2, 3, 6]


def test_a_producer_stays_just_ahead_and_stops_with_its_consumer():
    numbers = itertools.count()
    items = prefetched(numbers)
    assert next(items) == 0
    items.close()
    assert next(numbers) <= 5
