"""HTTP, logins and addresses."""
