"""The vendor's labels that code refers to. Their numbers are in the DBC alone."""

from enum import StrEnum


class State(StrEnum):
    INITIALISING = "Initialising"
    NOT_AVAILABLE = "Not_Available"
    WAITING_FOR_PEV = "Waiting_For_PEV"
    NEGOTIATING_CONNECTION = "Negotiating_Connection"
    CCS_AUTHORISATION_PROCESS = "CCS_Authorisation_Process"
    CONNECTED_WITH_FULL_INFO = "Connected_With_Full_Info"
    INSULATION_TEST = "Insulation_Test"
    PRECHARGE = "Precharge"
    WAITING_FOR_CHARGE = "Waiting_For_Charge"
    CHARGING = "Charging"
    CHARGE_PAUSE = "Charge_Pause"
    ENDING_CHARGE = "Ending_Charge"
    WELDING_DETECTION = "Welding_Detection"
    CLOSING_COMMUNICATION = "Closing_Communication"


class Protocol(StrEnum):
    DIN_70121 = "CCS_DIN_70121_2012_v2"
    ISO_15118_2010 = "CCS_ISO_15118_2010_v1"
    ISO_15118_2 = "CCS_ISO_15118_2013_v2"
    ISO_15118_20 = "CCS_ISO_15118_2022"
    CHADEMO_0_9 = "CHAdeMO_v0.9"
    CHADEMO_1 = "CHAdeMO_v1.0-v1.1-v1.2"
    CHADEMO_2 = "CHAdeMO_v2.0"
    PWM = "CCS_PWM"


class Plug(StrEnum):
    CCS_DC_CORE = "CCS_DC_Core"
    CCS_DC_EXTENDED = "CCS_DC_Extended"
    CHADEMO = "CHAdeMO"
    CCS_AC = "CCS_AC"
    MCS = "MCS"


class PowerFunction(StrEnum):
    OFF = "Off"
    STANDBY = "Standby"
    INSULATION_TEST = "Insulation_Test"
    PRECHARGE = "Precharge"
    POWER_TRANSFER = "Power_Transfer"


class SetpointsMode(StrEnum):
    TARGET = "Target_Mode"
    RANGE = "Range_Mode"


class Stop(StrEnum):
    CLEAN = "Clean_Stop"
    RUSHED = "Rushed_Stop"


class Origin(StrEnum):
    EVSE = "EVSE"
    PEV = "PEV"


class MonitorStatus(StrEnum):
    NOT_AVAILABLE = "Not_Available"
    NO_COMMUNICATION = "No_Communication"
    OK = "OK"
    PREWARNING = "Prewarning"
    WARNING = "Warning"
    ALARM = "Alarm"
    DEVICE_ERROR = "Device_Error"
