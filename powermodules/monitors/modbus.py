"""A monitor on Modbus RTU, polled by a thread of its own so that the loop never waits for it."""

import logging
import math
import threading
from abc import abstractmethod
from collections.abc import Mapping
from time import monotonic
from typing import Annotated, Any, ClassVar, Literal

from msgspec import Meta, Struct
from pymodbus.client import ModbusSerialClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from powermodules.options import OptionError, Options, convert
from powermodules.stage import (
    DeviceError,
    ErrorName,
    Insulation,
    InsulationMonitor,
    Mode,
    Setpoint,
)

Address = Annotated[int, Meta(ge=1, le=247)]
Parity = Literal["none", "even", "odd"]
Word = Annotated[int, Meta(ge=0, le=0xFFFF)]

_REPLY_TIMEOUT = 0.5
_FAILURES = 3  # polls in a row, before the line counts as lost
_READ_GAP, _WRITE_GAP = 0.01, 0.05  # these devices can be overloaded
_RESET_PERIOD = 20  # polls
_VOLTAGE_STEP = 20.0  # V; a rise of this much starts the response time again

# Failures are reported as errors of the device, once; pymodbus would print each of them.
logging.getLogger("pymodbus").addHandler(logging.NullHandler())


class MonitorOptions(Options, frozen=True, kw_only=True):
    driver: str
    port: Annotated[str, Meta(min_length=1)]
    address: Address = 1
    baudrate: Literal[1200, 2400, 4800, 9600, 19200, 38400, 57600, 115200] = 19200
    parity: Parity = "none"
    stop_bits: Literal[1, 2] = 1
    poll_interval: Annotated[float, Meta(ge=0.01, le=1)] = 0.5
    response_time: Annotated[float, Meta(ge=0, le=60)] = 10.0
    self_test_timeout: Annotated[float, Meta(gt=0, le=120)] = 30.0
    registers: dict[str, Word] = {}  # noqa: RUF012 (msgspec copies it)


class Sample(Struct, frozen=True):
    """The outcome of one poll."""

    resistance: float | None  # None unless the device calls it valid
    voltage: float = 0.0
    testing: bool = False
    fault: str | None = None
    alarm: bool = False
    counter: float | None = None  # advances with each measurement, if the device has one


class LineError(Exception):
    """No answer, or a refusal."""


class _Report(Struct, frozen=True):
    """Replaced whole, so that the loop never sees half of one. Times are the machine's own."""

    test: int = 0  # the last self-test that has been dealt with
    resistance: float | None = None
    measured_at: float = -math.inf
    errors: tuple[DeviceError, ...] = ()


class ModbusMonitor(InsulationMonitor):
    Options: ClassVar[type[MonitorOptions]]
    settable: ClassVar[frozenset[int]]  # the holding registers that `registers` may name
    defaults: ClassVar[Mapping[int, int]] = {}

    def __init__(self, table: Mapping[str, Any], where: str) -> None:
        self.options = options = convert(table, self.Options, where)
        self._settings = dict(self.defaults)
        for key, value in options.registers.items():
            if not key.isdecimal() or int(key) not in self.settable:
                known = ", ".join(map(str, sorted(self.settable)))
                raise OptionError(f"{where}.registers.{key}: not a setting; choose from {known}")
            self._settings[int(key)] = value
        self._client = ModbusSerialClient(
            options.port,
            baudrate=options.baudrate,
            parity=options.parity[0].upper(),
            stopbits=options.stop_bits,
            timeout=_REPLY_TIMEOUT,
            retries=0,
        )
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="insulation monitor", daemon=True)
        self._report = _Report()
        # Written by the loop.
        self._setpoint = Setpoint()
        self._tests_asked = 0
        self._enabled_at = -math.inf
        # Written by both.
        self._raised_at = -math.inf
        # The thread's own.
        self._tests_begun = 0
        self._test_ends_by: float | None = None
        self._test_seen = False
        self._test_failure: str | None = None
        self._valid_from = -math.inf
        self._counter: float | None = None
        self._voltage = 0.0
        self._polls_to_reset = 0

    @abstractmethod
    def poll(self) -> Sample:
        """Read the device."""

    @abstractmethod
    def start_self_test(self) -> None:
        """Make sure that the device is measuring, and have it test itself."""

    def end_self_test(self) -> None:
        """Undo whatever started the test."""

    @abstractmethod
    def reset(self) -> None:
        """Clear latched faults."""

    def open(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(4 * _REPLY_TIMEOUT)

    def apply(self, setpoint: Setpoint, now: float) -> None:
        old, self._setpoint = self._setpoint, setpoint
        if setpoint.enabled and not old.enabled:
            self._enabled_at = monotonic()
        if setpoint.mode is Mode.INSULATION_TEST:
            if old.mode is not setpoint.mode or setpoint.voltage > old.voltage:
                self._raised_at = monotonic()
            self._tests_asked += old.mode is not setpoint.mode

    def read(self, now: float) -> Insulation:
        report, response_time = self._report, self.options.response_time
        testing = self._setpoint.mode is Mode.INSULATION_TEST
        if (
            report.resistance is None
            or report.test != self._tests_asked
            or (testing and report.measured_at < self._raised_at + response_time)
        ):
            return Insulation(errors=report.errors)
        # A device may measure nothing on a dead output, so its time runs from when that is live.
        dead_time = max(self._enabled_at - report.measured_at, 0.0)
        max_age = dead_time + response_time + _FAILURES * self.options.poll_interval
        measured_at = now - (monotonic() - report.measured_at)
        return Insulation(report.resistance, measured_at, report.errors, max_age)

    def holding(self, register: int, count: int = 1) -> list[int]:
        return self._ask(self._client.read_holding_registers, register, count)

    def inputs(self, register: int, count: int) -> list[int]:
        return self._ask(self._client.read_input_registers, register, count)

    def write(self, register: int, value: int) -> None:
        self._check(self.send_write(self._client, register, value), register)
        self._closing.wait(_WRITE_GAP)

    def send_write(self, client: ModbusSerialClient, register: int, value: int) -> ModbusPDU:
        return client.write_register(register, value, device_id=self.options.address)

    def ensure(self, register: int, value: int) -> None:
        """Settings live in EEPROM, so write only what differs."""
        if self.holding(register) != [value]:
            self.write(register, value)

    def _ask(self, function: Any, register: int, count: int) -> list[int]:
        reply = function(register, count=count, device_id=self.options.address)
        self._check(reply, register)
        if len(reply.registers) != count:
            raise LineError(f"gave {len(reply.registers)} of {count} words at register {register}")
        self._closing.wait(_READ_GAP)
        return list(reply.registers)

    def _check(self, reply: ModbusPDU, register: int) -> None:
        if reply.isError():
            raise LineError(f"refused register {register} with exception {reply.exception_code}")

    def _run(self) -> None:
        failures, configured = 0, False
        while not self._closing.is_set():
            try:
                if not self._client.connect():
                    raise LineError("cannot be opened; check its name, permissions and other users")
                if not configured:
                    for register, value in self._settings.items():
                        self.ensure(register, value)
                    configured = True
                self._step()
                failures = 0
            except Exception as error:  # whatever it is, a dead thread would be worse
                self._disconnect()
                failures += 1
                if failures >= _FAILURES:
                    configured = False  # it may be another device that comes back
                    self._report_failure(error)
            self._closing.wait(self.options.poll_interval)
        self._disconnect()

    def _disconnect(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]

    def _report_failure(self, error: Exception) -> None:
        problem = str(error)
        if isinstance(error, ModbusException):
            problem = "does not answer; check the wiring, address, baudrate and parity"
        detail = f"monitor {self.options.address} on {self.options.port} {problem}"
        failure = DeviceError(ErrorName.COMMUNICATION_FAULT, detail)
        self._report, self._counter = _Report(self._report.test, errors=(failure,)), None

    def _step(self) -> None:
        asked, mode = self._tests_asked, self._setpoint.mode
        if self._tests_begun != asked and self._test_ends_by is None:
            self.start_self_test()
            self._tests_begun, self._test_seen, self._test_failure = asked, False, None
            self._test_ends_by = monotonic() + self.options.self_test_timeout
        now = monotonic()
        sample = self.poll()
        if sample.voltage > self._voltage + _VOLTAGE_STEP and mode is Mode.INSULATION_TEST:
            self._raised_at = now
        self._voltage = sample.voltage
        if self._test_ends_by is not None:
            self._follow_test(sample, now, self._test_ends_by)
        elif mode is Mode.SLEEP:  # between charges, so that the next one can test it afresh
            self._test_failure = None
            self._polls_to_reset -= 1
            if (sample.fault or sample.alarm) and self._polls_to_reset <= 0:
                self._polls_to_reset = _RESET_PERIOD
                self.reset()
        self._publish(sample, now)

    def _follow_test(self, sample: Sample, now: float, ends_by: float) -> None:
        self._test_seen |= sample.testing  # the device is slow to show that it has begun
        if sample.testing or not self._test_seen:
            if now < ends_by:
                return
            what = "end" if self._test_seen else "begin"
            limit = self.options.self_test_timeout
            self._test_failure = f"its self-test did not {what} within {limit:g} s"
        elif sample.fault:
            self._test_failure = f"its self-test failed: {sample.fault}"
        self.end_self_test()
        self._test_ends_by, self._counter = None, None
        # Without a counter, only time can tell that a value was measured after the test.
        self._valid_from = now + (self.options.response_time if sample.counter is None else 0.0)

    def _publish(self, sample: Sample, now: float) -> None:
        old = self._report
        if self._test_ends_by is not None:  # alarms and faults are part of a test
            self._report = _Report(old.test)
            return
        if fault := self._test_failure or sample.fault:
            error = DeviceError(ErrorName.HARDWARE_FAULT, f"insulation monitor: {fault}")
            self._report = _Report(self._tests_begun, errors=(error,))
            return
        resistance, measured_at = old.resistance, old.measured_at
        advanced = sample.counter is None or self._counter not in (None, sample.counter)
        self._counter = sample.counter
        if sample.resistance is not None and not sample.testing and now >= self._valid_from:
            if advanced:
                resistance, measured_at = sample.resistance, now
            elif resistance is not None:
                resistance = min(resistance, sample.resistance)  # bad news needs no counter
        alarm = DeviceError(ErrorName.VENDOR_WARNING, "the insulation monitor is in alarm")
        self._report = _Report(self._tests_begun, resistance, measured_at, (alarm,) * sample.alarm)
