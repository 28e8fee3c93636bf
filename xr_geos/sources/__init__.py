"""Where bytes come from: files, HTTP, logins, fsspec and the cache."""
