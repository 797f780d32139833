"""The parts of a 29-bit identifier, and the older interfaces that we recognise but do not drive."""

PISTOL_SHIFT = 24
BASE_MASK = 0xFF_FFFF  # an identifier as the DBC has it, with pistol index 0
PISTOL_MASK = 0x1FFF_0000  # the index and the constant byte that all of a pistol's frames share
_INTERFACE = 0x06_0000
_FROM_CONTROLLER = 0x8000

LEGACY_STATUS = 0x6_8009
LEGACY_ADVICE = (
    "the controller speaks interface v2 or v3.0, which this driver does not drive; "
    "set charger_type = Advantics_Generic_DC_v3 in its configuration (release 4 or later)"
)


def pistol_of(can_id: int) -> int:
    return can_id >> PISTOL_SHIFT


def pistol_prefix(pistol: int) -> int:
    """What every identifier of `pistol` holds under PISTOL_MASK."""
    return pistol << PISTOL_SHIFT | _INTERFACE


def from_controller(can_id: int) -> bool:
    """Whether the charge controller sends this Advantics identifier, rather than the customer."""
    return bool(can_id & _FROM_CONTROLLER)


def is_legacy(can_id: int) -> bool:
    """Whether this belongs to interface v2 or v3.0, which share their identifiers."""
    base = can_id & BASE_MASK
    return 0x6_8001 <= base <= 0x6_801F or 0x6_0010 <= base <= 0x6_001F
