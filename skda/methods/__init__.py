"""Each filter as a forecast and an update, put together from the core and a bound model."""
