"""A value with its uncertainty, as physicists write it: 1.106079(2)."""

import math

_PLAIN = 1e-4, 1e6  # values between these are written without an exponent


def with_bar(value: complex, bar: float | None) -> str:
    """The digits in brackets are rounded up, so that the interval holds the unrounded one."""
    if bar is None or not 0 < bar < math.inf:
        return f"{value:.12g}" if bar == 0 else f"{value:.6g}(?)"
    if isinstance(value, complex):
        imaginary = with_bar(value.imag, bar)
        return f"{with_bar(value.real, bar)}{'+' * (imaginary[0] != '-')}{imaginary}j"
    size = max(abs(value), bar)
    if not _PLAIN[0] <= size < _PLAIN[1]:
        power = math.floor(math.log10(size))
        return f"{with_bar(value.real / 10**power, bar / 10**power)}e{power:+03d}"
    # One digit, or two where one would overstate the bar by much.
    places = max(-math.floor(math.log10(bar / 3)), 0)
    shown = round(value.real, places) + 0.0
    digits = math.ceil((bar + abs(shown - value)) * 10**places - 1e-9)
    return f"{shown:.{places}f}({digits})"
