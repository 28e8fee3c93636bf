"""Bytes from servers: addresses, logins, retries and the cache."""
