"""What glibc's allocator does with freed memory. With another C library these do nothing."""

import ctypes
from contextlib import suppress

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
KEPT_BYTES, LARGEST_KEPT_BLOCK = 256 * 2**20, 24 * 2**20


def keep_freed_memory() -> None:
    """Stop handing freed blocks back to the system: each step would fault their pages in again.

    The largest still go back. They are few, and their holes would raise the peak.
    """
    with suppress(OSError, AttributeError):
        set_option = ctypes.CDLL(None).mallopt
        set_option(M_TRIM_THRESHOLD, KEPT_BYTES)
        set_option(M_MMAP_THRESHOLD, LARGEST_KEPT_BLOCK)


def release_freed_memory() -> None:
    """Hand back all that is free, before a stage whose blocks would not fit in the holes."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
