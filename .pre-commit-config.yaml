# `make hooks` installs these. They run the tools of `make lint` from .venv, which must be active,
# so that the two cannot disagree and nothing is fetched.
minimum_pre_commit_version: "3.2.0"
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --force-exclude
        language: system
        types_or: [python, pyi, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, pyi, jupyter]
      - id: mypy
        name: mypy
        entry: mypy --strict xr_geos
        language: system
        files: ^(xr_geos/.*\.pyi?|pyproject\.toml)$
        pass_filenames: false
      - id: import-rules
        name: import rules
        entry: lint-imports
        language: system
        files: ^(xr_geos/.*\.py|pyproject\.toml)$
        pass_filenames: false
      - id: no-data-files
        name: no data files
        entry: Real files are never committed, and tests write their own synthetic ones.
        language: fail
        files: \.(nc4?|hdf|cdf)$
        exclude: ^tests/release/
