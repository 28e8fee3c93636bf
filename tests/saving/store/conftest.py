from tests.support.stores import five_days, granules, short_blocks  # noqa: F401
