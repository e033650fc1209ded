"""Sizes in bytes, as text."""

UNITS = "KMGT"


def format_size(size: float) -> str:
    """Text that `parse_size` reads, to three digits."""
    power = sum(size >= 999.5 * 1024**k for k in range(len(UNITS)))
    return f"{size / 1024**power:.3g}{('B' + UNITS)[power]}"
