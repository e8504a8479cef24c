"""The cache that keeps the factors of the networks that were solved last."""

from pp_blackstart.support.factors import LruCache


def test_the_cache_drops_what_was_used_longest_ago():
    cache, made = LruCache(5), []
    for key, size in (("a", 2), ("b", 2), ("a", 2), ("c", 2), ("a", 2), ("b", 2), ("large", 9), ("large", 9)):
        cache.get(key, lambda key=key: made.append(key), size)
    assert made == ["a", "b", "c", "b", "large"]
