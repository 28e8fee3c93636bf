"""The checksum of HDF5's headers: Bob Jenkins's lookup3 hash, with a seed of zero."""

import struct
from collections.abc import Callable
from functools import lru_cache

_WORD_MASK = 2**32 - 1
_THREE_WORDS = struct.Struct("<3I")
# How far a word is rotated in each step of mixing, and of ending.
_MIXING = (4, 6, 8, 16, 19, 4)
_ENDING = (14, 11, 25, 16, 4, 14, 24)


@lru_cache(maxsize=256)  # Most blocks recur in every granule.
def lookup3_in_python(data: bytes) -> int:
    """Compute what `_checksum.c` does, for an installation that has no compiled modules."""
    state = [(0xDEADBEEF + len(data)) & _WORD_MASK] * 3
    if not data:
        return state[2]
    padding = bytes(-len(data) % _THREE_WORDS.size)
    for number, words in enumerate(_THREE_WORDS.iter_unpack(data + padding)):
        if number:
            _mix(state)
        state = [(old + word) & _WORD_MASK for old, word in zip(state, words, strict=True)]
    for step, bits in enumerate(_ENDING):
        changed = (step + 2) % 3
        other = state[(step + 1) % 3]
        state[changed] = ((state[changed] ^ other) - _rotated(other, bits)) & _WORD_MASK
    return state[2]


def _mix(state: list[int]) -> None:
    first, second, third = state
    for bits in _MIXING:
        mixed = ((first - third) & _WORD_MASK) ^ _rotated(third, bits)
        # The words take turns, and after six steps each is back in its place.
        first, second, third = second, (third + second) & _WORD_MASK, mixed
    state[:] = first, second, third


def _rotated(word: int, bits: int) -> int:
    return (word << bits | word >> (32 - bits)) & _WORD_MASK


lookup3: Callable[[bytes], int]
try:
    from xr_geos.formats.hdf5._checksum import lookup3
except ImportError:  # Installed without a C compiler.
    lookup3 = lookup3_in_python
