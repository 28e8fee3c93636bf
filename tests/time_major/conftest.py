from tests.support.stores import five_days  # noqa: F401
