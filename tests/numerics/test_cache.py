from concurrent.futures import ThreadPoolExecutor

import numpy as np

from valuation.numerics.cache import Cache, clear_caches


def megabyte(value=0):
    return np.full(1_000_000, value, dtype=np.uint8)


def test_the_value_unused_for_longest_makes_room():
    cache = Cache(megabytes=2)
    first = cache.keep("first", megabyte())
    cache.keep("second", megabyte())
    cache.get("first")
    third = cache.keep("third", megabyte())
    assert cache.get("first") is first
    assert cache.get("second") is None
    assert cache.get("third") is third


def test_a_value_too_large_is_returned_and_displaces_nothing():
    cache, large = Cache(megabytes=0.5), megabyte()
    small = cache.keep("small", np.zeros(3))
    assert cache.keep("large", large) is large
    assert cache.get("large") is None
    assert cache.get("small") is small


def test_threads_share_a_cache_and_keep_to_its_size():
    cache, values = Cache(megabytes=3), [megabyte(n) for n in range(8)]

    def fetch(key):
        found = cache.get(key)
        return (cache.keep(key, values[key]) if found is None else found)[0]

    keys = np.random.default_rng(0).integers(8, size=2000).tolist()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(fetch, keys)) == keys
    assert sum(cache.get(key) is not None for key in range(8)) == 3


def test_every_cache_can_be_cleared_at_once(monkeypatch):
    monkeypatch.setattr("valuation.numerics.cache._ALL", set())
    caches = Cache(megabytes=2), Cache(megabytes=2)
    for cache in caches:
        cache.keep("key", megabyte())
    clear_caches()
    assert [cache.get("key") for cache in caches] == [None, None]
