"""MASH's ChargingSession feature: its attributes, enums and predicates, in mW, mWh and seconds."""

from enum import IntEnum

from msgspec import Struct, field

from advantics.session.attributes import Attributes


class ChargingState(IntEnum):
    NOT_PLUGGED_IN = 0
    PLUGGED_IN_NO_DEMAND = 1
    PLUGGED_IN_DEMAND = 2
    PLUGGED_IN_CHARGING = 3
    PLUGGED_IN_DISCHARGING = 4
    SESSION_COMPLETE = 5
    FAULT = 6


class EvDemandMode(IntEnum):
    NONE = 0
    SINGLE_DEMAND = 1
    SCHEDULED = 2
    DYNAMIC = 3
    DYNAMIC_BIDIRECTIONAL = 4


class EvIdType(IntEnum):
    PCID = 0
    MAC_EUI48 = 1
    MAC_EUI64 = 2
    RFID = 3
    VIN = 4
    CONTRACT_ID = 5
    EVCC_ID = 6
    OTHER = 255


class ChargingMode(IntEnum):
    OFF = 0  # no optimisation: full rate
    PV_SURPLUS_ONLY = 1
    PV_SURPLUS_THRESHOLD = 2
    PRICE_OPTIMIZED = 3
    SCHEDULED = 4


class EvIdentification(Struct, frozen=True):
    type: EvIdType
    value: str


class ChargingSession(Attributes):
    """None is "unknown". Times are Unix seconds."""

    FEATURE = 6
    IDS = (
        *(1, 2, 3, 4, 10, 11, 20, 30, 31, 32, 33, 40, 41, 42, 43, 44),
        *(50, 51, 52, 60, 61, 62, 70, 71, 72, 80, 81),
    )

    state: ChargingState = ChargingState.NOT_PLUGGED_IN
    session_id: int = 0
    session_start_time: int | None = None
    session_end_time: int | None = None
    session_energy_charged: int = 0
    session_energy_discharged: int = 0
    ev_identifications: tuple[EvIdentification, ...] | None = None
    ev_state_of_charge: int | None = None
    ev_battery_capacity: int | None = None
    ev_min_state_of_charge: int | None = None
    ev_target_state_of_charge: int | None = None
    ev_demand_mode: EvDemandMode = EvDemandMode.NONE
    ev_min_energy_request: int | None = None
    ev_max_energy_request: int | None = None
    ev_target_energy_request: int | None = None
    ev_departure_time: int | None = None
    ev_min_discharging_request: int | None = None
    ev_max_discharging_request: int | None = None
    ev_discharge_below_target_permitted: bool | None = None
    estimated_time_to_min_soc: int | None = field(default=None, name="estimatedTimeToMinSoC")
    estimated_time_to_target_soc: int | None = field(default=None, name="estimatedTimeToTargetSoC")
    estimated_time_to_full_soc: int | None = field(default=None, name="estimatedTimeToFullSoC")
    charging_mode: ChargingMode = ChargingMode.OFF
    supported_charging_modes: tuple[ChargingMode, ...] = (ChargingMode.OFF,)
    surplus_threshold: int | None = None
    start_delay: int = 0
    stop_delay: int = 0

    @property
    def is_plugged_in(self) -> bool:
        return self.state is not ChargingState.NOT_PLUGGED_IN

    @property
    def is_charging(self) -> bool:
        return self.state is ChargingState.PLUGGED_IN_CHARGING

    @property
    def is_discharging(self) -> bool:
        return self.state is ChargingState.PLUGGED_IN_DISCHARGING

    @property
    def can_discharge(self) -> bool:
        """Whatever is unknown counts against it."""
        least, most = self.ev_min_discharging_request, self.ev_max_discharging_request
        target = self.ev_target_energy_request
        if least is None or most is None or least >= 0 or most < 0:
            return False
        return (target is not None and target <= 0) or bool(
            self.ev_discharge_below_target_permitted
        )

    def supports_mode(self, mode: ChargingMode) -> bool:
        return mode is ChargingMode.OFF or mode in self.supported_charging_modes

    def start_session(self, session_id: int, time: int) -> None:
        self.state = ChargingState.PLUGGED_IN_NO_DEMAND
        self.session_id = session_id
        self.session_start_time, self.session_end_time = time, None
        self.session_energy_charged = self.session_energy_discharged = 0

    def end_session(self, time: int) -> None:
        self.state = ChargingState.NOT_PLUGGED_IN
        self.session_end_time = time
