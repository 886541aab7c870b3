"""Lengths and times, in the units of the OME schema of 2016, which include those of the other formats."""

import re
from typing import NamedTuple

from scipy import constants

_POWERS = {"Y": 24, "Z": 21, "E": 18, "P": 15, "T": 12, "G": 9, "M": 6, "k": 3, "h": 2, "da": 1, "": 0}
_POWERS |= {"d": -1, "c": -2, "m": -3, "µ": -6, "n": -9, "p": -12, "f": -15, "a": -18, "z": -21, "y": -24}
_METRES = {prefix + "m": 10.0**power for prefix, power in _POWERS.items()} | {
    "Å": constants.angstrom,
    "thou": constants.mil,
    "li": constants.inch / 12,
    "in": constants.inch,
    "ft": constants.foot,
    "yd": constants.yard,
    "mi": constants.mile,
    "ua": constants.astronomical_unit,
    "ly": constants.light_year,
    "pc": constants.parsec,
    "pt": constants.point,
}
_SECONDS = {prefix + "s": 10.0**power for prefix, power in _POWERS.items()} | {
    "min": constants.minute,
    "h": constants.hour,
    "d": constants.day,
}
_LARGE = "yotta", "zetta", "exa", "peta", "tera", "giga", "mega", "kilo", "hecto", "deca"
_SMALL = "deci", "centi", "milli", "micro", "nano", "pico", "femto", "atto", "zepto", "yocto"
_PREFIX_WORDS = dict(zip((*_LARGE, "", *_SMALL), _POWERS, strict=True))
NAMED_UNITS = {
    **{word + "meter": prefix + "m" for word, prefix in _PREFIX_WORDS.items()},
    **{word + "second": prefix + "s" for word, prefix in _PREFIX_WORDS.items()},
    **{"angstrom": "Å", "inch": "in", "foot": "ft", "yard": "yd", "mile": "mi", "parsec": "pc"},
    **{"minute": "min", "hour": "h", "day": "d"},
}
"""The symbols of the units that OME-Zarr spells out."""
_WORDS = {
    **NAMED_UNITS,
    **{word + "metre": prefix + "m" for word, prefix in _PREFIX_WORDS.items()},
    **{"um": "µm", "micron": "µm", "ångström": "Å", "inches": "in"},
    **{"sec": "s", "msec": "ms", "usec": "µs", "µsec": "µs", "us": "µs", "hr": "h"},
}
"""ImageJ takes any text for a unit, and NIfTI has words of its own."""
_LOOKALIKES = str.maketrans({"\N{GREEK SMALL LETTER MU}": "µ", "\N{ANGSTROM SIGN}": "Å"})
_NO_UNITS = ("", "pixel", "pixels", "px", "unknown")


class Quantity(NamedTuple):
    value: float
    unit: str | None
    """OME's symbol if it has one, and otherwise the file's word. None counts in pixels, or in frames."""

    def to(self, unit: str) -> float | None:
        """Its value in another unit, or None if the two do not convert."""
        for table in (_METRES, _SECONDS):
            if unit in table and self.unit in table:
                return self.value if unit == self.unit else self.value * table[self.unit] / table[unit]
        return None


def quantity(value: float | str | None, unit: object) -> Quantity | None:
    """From what a file says. None unless the value is positive and finite."""
    if value is None or not 0 < float(value) < float("inf"):
        return None
    # ImageJ writes µ as \u00B5.
    text = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda match: chr(int(match[1], 16)), str(unit or ""))
    text = text.translate(_LOOKALIKES).strip()
    word = text.lower()
    if text not in _METRES and text not in _SECONDS:
        text = _WORDS.get(word) or _WORDS.get(word.removesuffix("s")) or text
    return Quantity(float(value), None if word in _NO_UNITS else text)
