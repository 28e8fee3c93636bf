"""Data that are laid out place by place, opened as the same dataset that the granules give.

`source` says what a source must provide, `choosing` picks one, and `building` makes the dataset.
Values come in blocks: `fields` plans which a selection needs, and `blocks` fetches and keeps them.
"""
