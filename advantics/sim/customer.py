"""The customer controller, as the charge controller sees it on the bus."""

import math

from advantics.protocol import messages as m


class Customer:
    def __init__(self) -> None:
        self.status = m.PowerModulesStatus(0.0, 0.0, 0.0, 0.0, False, 0.0)
        self.status_at = -math.inf
        self.flags = m.SequenceControl()
        self.parameters: m.DCPowerParameters | None = None
        # Buttons act on a change, so each press is kept until the controller looks at it.
        self.start_pressed = False
        self.stop_pressed = False

    def receive(self, message: m.Message, now: float) -> None:
        if isinstance(message, m.PowerModulesStatus):
            self.status, self.status_at = message, now
        elif isinstance(message, m.DCPowerParameters):
            self.parameters = message
        elif isinstance(message, m.SequenceControl):
            self.start_pressed |= message.chademo_start_button > self.flags.chademo_start_button
            self.stop_pressed |= message.user_stop_button > self.flags.user_stop_button
            self.flags = message

    def limits(self) -> tuple[float, float, float]:
        """Voltage, charge and discharge current. A 0 lifts the limit, as on a real controller."""
        given = self.parameters or m.DCPowerParameters(0.0, 0.0, 0.0)
        return (
            given.maximum_voltage or math.inf,
            given.maximum_charge_current or math.inf,
            given.maximum_discharge_current or math.inf,
        )
