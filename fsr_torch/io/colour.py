"""Colour spaces that are named by the code points of ITU-T H.273, as in videos, HEIC, AVIF and PNG."""

ColourCode = tuple[int, int]
"""The primaries, and the transfer function."""

_LIKE_SRGB_PRIMARIES = {0, 1, 2, 3, 5, 6, 7}
"""Reserved, unspecified, BT.709, and those of standard-definition television, which players show alike."""
_LIKE_SRGB_TRANSFERS = {0, 1, 2, 3, 4, 5, 6, 7, 11, 12, 13, 14, 15}
_PRIMARIES = {
    4: "NTSC 1953",
    8: "film",
    9: "BT.2020",
    10: "XYZ",
    11: "DCI-P3",
    12: "Display P3",
    22: "EBU 3213",
}
_TRANSFERS = {8: "linear", 9: "logarithmic", 10: "logarithmic", 16: "PQ", 17: "ST 428", 18: "HLG"}
_BT709, _SRGB = 1, 13


def colour_code(primaries: int, transfer: int) -> ColourCode | None:
    """None if a picture without any tag is shown about the same."""
    primaries = _BT709 if primaries in _LIKE_SRGB_PRIMARIES else int(primaries)
    if transfer in _LIKE_SRGB_TRANSFERS:
        return None if primaries == _BT709 else (primaries, _SRGB if transfer in (0, 2, 3) else int(transfer))
    return primaries, int(transfer)


def colour_name(code: ColourCode) -> str:
    primaries, transfer = code
    words = _PRIMARIES.get(primaries), _TRANSFERS.get(transfer)
    return " ".join(filter(None, words)) or f"H.273 {primaries}/{transfer}"
