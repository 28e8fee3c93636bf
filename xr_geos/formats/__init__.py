"""From bytes to raw lazy variables."""
