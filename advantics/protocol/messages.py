"""One class for each message. Layouts are in the DBC; a field is its signal's name in lower case.

Values are in the DBC's units (kW, kWh and kOhm among them). A label that the DBC does not list
stays a number. A signal that an older, shorter frame lacks is None. Two-valued flags are bool.
"""

from typing import ClassVar

from msgspec import Struct

from advantics.protocol.labels import (
    MonitorStatus,
    Origin,
    Plug,
    PowerFunction,
    Protocol,
    SetpointsMode,
    State,
    Stop,
)


class Message(Struct, frozen=True):
    name: ClassVar[str]


class ControllerStatus(Message, frozen=True):
    name = "Advantics_Controller_Status"
    state: State | int


class NewChargeSession(Message, frozen=True):
    name = "New_Charge_Session"
    communication_protocol: Protocol | int
    plug_and_pins: Plug | int


class ChargeStatusChange(Message, frozen=True):
    name = "Charge_Status_Change"
    vehicle_ready_for_charging: bool


class DCPowerControl(Message, frozen=True):
    name = "DC_Power_Control"
    power_function: PowerFunction | int
    target_voltage: float = 0.0
    current_range_min: float = 0.0
    current_range_max: float = 0.0
    setpoints_mode: SetpointsMode = SetpointsMode.TARGET
    output_contactors: bool = False  # True is Close
    lower_output_voltage: bool = False


class ChargeSessionFinished(Message, frozen=True):
    name = "Charge_Session_Finished"
    state: Stop | int


class EmergencyStop(Message, frozen=True):
    name = "Emergency_Stop"
    origin: Origin | int


class EVBattery(Message, frozen=True):
    name = "EV_Information_Battery"
    battery_capacity: float = 0
    present_state_of_charge: float = 0
    minimum_state_of_charge: float | None = None
    target_state_of_charge: float | None = None
    maximum_state_of_charge: float | None = None


class EVVoltages(Message, frozen=True):
    name = "EV_Information_Voltages"
    ev_minimum_voltage: float = 0
    ev_maximum_voltage: float = 0
    ev_present_voltage: float | None = None


class EVChargeLimits(Message, frozen=True):
    name = "EV_Information_Charge_Limits"
    ev_minimum_charge_current: float = 0
    ev_maximum_charge_current: float = 0
    ev_minimum_charge_power: float = 0
    ev_maximum_charge_power: float = 0


class EVDischargeLimits(Message, frozen=True):
    name = "EV_Information_Discharge_Limits"
    ev_minimum_discharge_current: float = 0
    ev_maximum_discharge_current: float = 0
    ev_minimum_discharge_power: float = 0
    ev_maximum_discharge_power: float = 0


class EVEnergy(Message, frozen=True):
    name = "EV_Information_Energy"
    ev_minimum_energy_request: float = 0
    ev_target_energy_request: float = 0
    ev_maximum_energy_request: float = 0


class EVId(Message, frozen=True):
    name = "EV_ID_CCS_Part2_DIN"
    byte0: int
    byte1: int
    byte2: int
    byte3: int
    byte4: int
    byte5: int


class OCPPControl(Message, frozen=True):
    name = "OCPP_Control"
    dynamic_target_current: float


class CCSExtraInformation(Message, frozen=True):
    name = "CCS_Extra_Information"
    cp_state: str | int
    cp_duty_cycle: float


class MCSExtraInformation(Message, frozen=True):
    name = "MCS_Extra_Information"
    ce_state: str | int
    id_state: str | int


class Flags(Message, frozen=True):
    """A message of one-bit signals."""

    raised: tuple[str, ...] = ()  # the names of those that are set


class DiagnosticStatus(Flags, frozen=True):
    name = "Charger_Diagnostic_Status"


class StatusFlags(Flags, frozen=True):
    name = "Charger_Status_Flags"


class InsulationMonitorStatus(Message, frozen=True):
    name = "Insulation_Monitor_Status"
    NO_MEASUREMENT: ClassVar[int] = 65535
    resistance: float
    voltage: float
    device_status: MonitorStatus | int


class Version(Message, frozen=True):
    """Its signals repeat the message's name, which the fields leave out."""

    major: int
    minor: int
    patch: int
    type: str | int


class CSMVersion(Version, frozen=True):
    name = "CSM_Version"


class ControllerVersion(Version, frozen=True):
    name = "EVSE_Controller_Version"


class CCSVersion(Version, frozen=True):
    name = "CCS_SECC_Version"


class ChademoVersion(Version, frozen=True):
    name = "Chademo_SECC_Version"


class OCPPVersion(Version, frozen=True):
    name = "OCPP_Charge_Point_Version"


class SLACVersion(Version, frozen=True):
    name = "SLAC_EVSE_Version"


class CUI1Inputs(Message, frozen=True):
    name = "ADM_CO_CUI1_Inputs"
    switch0: bool
    switch1: bool
    switch2: bool
    switch3: bool
    switch4: bool
    switch5: bool
    colibri_temperature: float
    cpu_temperature: float
    pistol_ptc1: float
    pistol_ptc2: float


class _DigitalInputs(Message, frozen=True):
    digital_input1: bool
    digital_input2: bool
    digital_input3: bool
    digital_input4: bool


class SECCInputs(_DigitalInputs, frozen=True):
    name = "ADM_CS_SECC_Inputs"
    cpu_temperature: float
    pistol_ptc1: float
    pistol_ptc2: float


class SPCCInputs(_DigitalInputs, frozen=True):
    name = "ADM_CS_SPCC_Inputs"
    cpu_temperature0: float
    cpu_temperature1: float
    pt1k_a: float
    pt1k_b: float
    pt1ks_c: float
    pt1ks_d: float


class PowerModulesStatus(Message, frozen=True):
    name = "Power_Modules_Status"
    present_voltage: float
    present_current: float
    power_modules_temperature: float
    enclosure_temperature: float
    system_enable: bool
    insulation_resistance: float


class DCPowerParameters(Message, frozen=True):
    name = "DC_Power_Parameters"
    maximum_voltage: float
    maximum_charge_current: float
    maximum_discharge_current: float
    range_target_current: float = 0.0


class SequenceControl(Message, frozen=True):
    name = "Sequence_Control"
    start_charge_authorisation: bool = False
    chademo_start_button: bool = False
    ccs_authorisation_done: bool = False
    ccs_authorisation_valid: bool = False
    charge_parameters_done: bool = False
    user_stop_button: bool = False


class _Outputs(Message, frozen=True):
    led1: int = 0
    led2: int = 0
    led3: int = 0
    digital_output1: bool = False
    digital_output2: bool = False


class SECCOutputs(_Outputs, frozen=True):
    name = "ADM_CS_SECC_Outputs"
    digital_output3: bool = False
    digital_output4: bool = False


class SPCCOutputs(_Outputs, frozen=True):
    name = "ADM_CS_SPCC_Outputs"
