"""Parse the numbers that flags take. A number beyond these limits is a mistake in any flag."""

from argparse import ArgumentTypeError

LARGEST, SMALLEST = 1e15, 1e-15
LARGEST_WHOLE = 2**64


def real(text: str) -> float:
    """Parse a number, which must be zero or have a size within the limits."""
    try:
        value = float(text)
    except ValueError:
        raise ArgumentTypeError(f"'{text[:30]}' is not a number") from None
    if value and not SMALLEST <= abs(value) <= LARGEST:
        raise ArgumentTypeError(
            f"{text[:30]} is out of range: give 0, or from {SMALLEST:g} to {LARGEST:g} in size"
        )
    return value


def whole(text: str) -> int:
    """Parse a whole number that 64 bits can hold."""
    try:
        value = int(text)
    except ValueError:
        raise ArgumentTypeError(f"'{text[:30]}' is not a whole number") from None
    if abs(value) >= LARGEST_WHOLE:
        raise ArgumentTypeError(f"{text[:30]} is out of range: whole numbers are less than 2**64")
    return value
