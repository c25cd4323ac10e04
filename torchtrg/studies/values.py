"""The values of a study's settings, from text or from Python."""

import cmath
import math
import numbers
import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any, TypeVar

from torchtrg import checks
from torchtrg.models.shared.lattices import LATTICES
from torchtrg.schemes.protocol import Shape
from torchtrg.studies.text import key

T = TypeVar("T")
Number = int | float | complex
MOST_POINTS = 1_000_000
WORDS = {"lattice": LATTICES}
"""The arguments of models that are no numbers, with their choices."""
_MOST_DIMENSIONS = 5
_INFINITE = "inf|infinity|\u221e"
_ANGLE = re.compile(r"([-+]?)(?:(\d*\.?\d+)\*?)?(?:pi|\u03c0)(?:/([1-9]\d*))?")


def check_count(count: int) -> None:
    if count > MOST_POINTS:
        raise ValueError(f"a study may have {MOST_POINTS:,} points, not {count:,}; split it up")


def listed(given: Any, parse: Callable[[Any], T]) -> list[T]:
    """One value, several, or text like 'a,b,c'; without repeats."""
    if isinstance(given, str):
        given = given.split(",")
    is_several = isinstance(given, Iterable) and getattr(given, "shape", None) != ()
    values = list(dict.fromkeys(map(parse, given if is_several else [given])))
    if not values:
        raise ValueError("a list of values is empty")
    return values


def named(kind: str, given: Any, known: Iterable[str]) -> list[str]:
    """`listed`, for names in any letter case. Each comes out in the spelling of `known`."""
    names = {key(name): name for name in known}
    return listed(given, lambda name: names[checks.known(kind, key(name), names)])


def _plain(text: str) -> str:
    return text.strip().lower().replace("\u2212", "-")


def number(given: Any) -> Number:
    """A finite number. Text may write the imaginary unit as i or j, or be like 2pi/3."""
    if isinstance(given, str) and (angle := _ANGLE.fullmatch(_plain(given).replace(" ", ""))):
        sign, factor, divisor = angle.groups()
        given = float(sign + (factor or "1")) * math.pi / float(divisor or 1)
    elif isinstance(given, str):
        text = re.sub(r"i(?=\)?$)", "j", _plain(given))
        try:  # accountants write -2 as (2), so brackets are for complex numbers alone
            given = complex(text if "j" in text else float(text))
        except ValueError:
            raise ValueError(f"{given!r} is not a number") from None
    given = given.item() if hasattr(given, "item") else given
    is_number = isinstance(given, numbers.Complex) and not isinstance(given, bool)
    if not (is_number and cmath.isfinite(given)):
        shown = given.real if isinstance(given, complex) and not given.imag else given
        raise ValueError(f"{shown!r} is not a finite number")
    value = complex(given)
    return value if value.imag else value.real + 0.0


def real(given: Any) -> float:
    if isinstance(found := number(given), complex):
        raise ValueError(f"{given!r} must be a real number")
    return found


def numbers_or_ranges(given: Any) -> list[Number]:
    """Like `listed`, where an item may be 'start:stop:count' or 'start:stop:count:log'."""
    groups = listed(given, lambda item: _expanded(item) if ":" in str(item) else (number(item),))
    return list(dict.fromkeys(value for group in groups for value in group))


def whole_ranges(text: str) -> list[Number]:
    """`numbers_or_ranges`, where 'start:stop' is every whole number from one to the other."""

    def with_count(match: re.Match[str]) -> str:
        return f"{match[0]}:{abs(int(match[2]) - int(match[1])) + 1}"

    items = (re.sub(r"^\s*(\d+)\s*:\s*(\d+)\s*$", with_count, item) for item in text.split(","))
    return numbers_or_ranges(",".join(items))


def wholes_or_ranges(name: str, given: Any) -> list[int]:
    """The same for whole numbers. Those of a logarithmic range are rounded."""

    def parsed(item: Any) -> tuple[int, ...]:
        if ":" not in str(item):
            return (whole(name, item),)
        found = [float(value.real) for value in _expanded(item)]
        if _is_logarithmic(item) or all(value.is_integer() for value in found):
            return tuple(whole(name, round(value)) for value in found)
        raise ValueError(
            f"the range {item!r} is start:stop:count, and holds {found[1 % len(found)]:g}; {name} "
            "must be whole, so change the count, or give a list like 8,16,24"
        )

    return list(dict.fromkeys(value for group in listed(given, parsed) for value in group))


def _is_logarithmic(text: str) -> bool:
    return text.count(":") == 3 and text.rpartition(":")[2].strip().lower() == "log"


def _expanded(text: str) -> tuple[Number, ...]:
    """Both ends are included."""
    parts = text.split(":")[: -1 if _is_logarithmic(text) else None]
    if len(parts) != 3 or not parts[2].strip().isdigit() or int(parts[2]) < 1:
        raise ValueError(
            f"{text!r} is not a range start:stop:count, such as 0:1:11 or 0.001:1:4:log"
        )
    start, stop, count = number(parts[0]), number(parts[1]), int(parts[2])
    check_count(count)
    if count == 1 and start != stop:
        raise ValueError(f"the range {text!r} needs a count of 2 or more to include both ends")
    # In decimal, so that 0:1:11 holds 0.3 and not 0.30000000000000004.
    steps = max(count - 1, 1)
    if _is_logarithmic(text):
        if start.imag or stop.imag or not start.real * stop.real > 0:
            raise ValueError(f"the logarithmic range {text!r} needs real ends of one sign, not 0")
        first, last = Decimal(repr(start)), Decimal(repr(stop))
        return tuple(float(first * (last / first) ** (Decimal(i) / steps)) for i in range(count))

    def spaced(a: float, b: float) -> list[float]:
        first, span = Decimal(repr(a)), Decimal(repr(b)) - Decimal(repr(a))
        return [float(first + span * i / steps) for i in range(count)]

    real, imaginary = spaced(start.real, stop.real), spaced(start.imag, stop.imag)
    return tuple(complex(x, y) if y else x + 0.0 for x, y in zip(real, imaginary, strict=True))


def whole(name: str, given: Any) -> int:
    if isinstance(given, str) and re.fullmatch(r"\s*[+-]?\d+(\.0*)?\s*", given):
        given = int(given.split(".")[0])
    return checks.whole_number(name, given)


def shape(given: Any) -> Shape:
    """'64x64x4', '64,64,4', '16^3' or 'infxinfx4'; or a sequence of sides.

    A lone L^d is a lattice if d is at most 5. Otherwise, and always as in 2^20, it is one side.
    """
    if not isinstance(given, str):
        return tuple(map(_side, given if isinstance(given, Iterable) else [given]))
    parts = re.split("[x\u00d7]" + "|," * is_sides(given), given.lower().strip("()[] "))
    sides = [re.fullmatch(rf"(\d+|{_INFINITE})(?:\^(\d\d?))?", part.strip()) for part in parts]
    powers = [(_side(match[1]), int(match[2] or 1)) for match in sides if match]
    base, power = powers[0] if len(powers) == len(sides) == 1 else (2, 1)
    if base != 2 and 1 <= power <= _MOST_DIMENSIONS:
        return (base,) * power
    # inf^2x4 could mean two sides or three.
    if not all(sides) or any(base == math.inf and power != 1 for base, power in powers):
        raise ValueError(
            f"{given!r} is not a lattice shape, such as 64x64, 16^3, 2^20x2^20, inf^3 or infxinfx4"
        )
    return tuple(base**power for base, power in powers)


def is_sides(text: str) -> bool:
    """Whether the text is plain sides between commas, like '64,64' or '(inf, inf, 4)'."""
    side = rf"\s*(\d+|{_INFINITE})\s*"
    return bool(re.fullmatch(rf"{side}(,{side})+", text.lower().strip("()[] ")))


def _side(given: Any) -> float:
    is_infinite = re.fullmatch(_INFINITE, str(given).strip().lower())
    return math.inf if is_infinite else whole("each side", given)


def shapes(given: Any) -> list[Shape]:
    """Sides between commas are chains, unless brackets or a repeat show them to be one lattice."""
    if isinstance(given, str) and is_sides(given):
        sides = shape(given)
        if len(set(sides)) < len(sides) or given.strip()[0] in "([":
            return [sides]
    given = given.tolist() if hasattr(given, "tolist") else given
    items = given if isinstance(given, list | tuple) else ()
    is_one = items and all(isinstance(side, numbers.Real) for side in items)
    return listed([given] if is_one else given, shape)


def shape_text(sides: Iterable[float]) -> str:
    return "x".join(map(str, sides))


def boolean(name: str, given: Any) -> bool:
    text = str(given).strip().lower()
    if text not in ("true", "false"):
        raise ValueError(f"{name} must be true or false, not {given!r}")
    return text == "true"


def whole_if_possible(value: Number) -> Number:
    """Arguments such as q must be integers, and couplings do not mind."""
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return int(value.real) if is_whole else value
