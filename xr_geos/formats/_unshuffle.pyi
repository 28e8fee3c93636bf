from typing import Any

from numpy.typing import NDArray

def place_float32(
    chunks: list[Any],
    windows: list[Any],
    chunk_shape: tuple[int, ...],
    out: NDArray[Any],
    fills: NDArray[Any],
    /,
) -> bool: ...
def inflate_all(chunks: list[Any], size: int, functions: tuple[int, ...], /) -> bytes | None: ...
