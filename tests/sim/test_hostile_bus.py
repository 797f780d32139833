"""Drops, repeats, delays, reorders and corrupts the controller's frames in the midst of a charge.

No safety rule may break, and once the bus is sound again the next vehicle must charge.
`make soak` runs the same machine for SOAK_SESSIONS charges, with the seed SOAK_SEED.
"""

import os

from hypothesis import seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from advantics.protocol.layout import layouts
from advantics.sim.scenario import Phase, Scenario
from advantics.sim.simulation import Simulation
from powermodules.frame import Frame
from powermodules.options import convert

VEHICLES = [
    {"protocol": "iso15118-2"},
    {"protocol": "din", "precharge_current": 0},
    {"protocol": "chademo", "max_voltage": 410},
    {"protocol": "iso15118-20", "mode": "range", "max_discharge_current": 60},
]
# The controller's frames that the driver acts on.
IDS = [0x0100_0000 | base for base in layouts() if base & 0xFFFF00 in (0x6B000, 0x6B100, 0x6B300)]
which = st.integers(0, 3)  # of a tick's frames


class HostileSimulation(Simulation):
    def __init__(self, scenario):
        super().__init__(scenario)
        self.mistreat = None
        self.held = []  # (until, frame)
        self.seen = []

    def carry(self, frames):
        self.seen += frames
        if self.mistreat and frames:
            frames = self.mistreat(list(frames))
        late = [frame for until, frame in self.held if until <= self.now]
        self.held = [(until, frame) for until, frame in self.held if until > self.now]
        super().carry(frames + late)

    def run_for(self, ticks, mistreat=None):
        self.mistreat = mistreat
        until = self.now + ticks * 0.1
        while self.now < until:
            self.step()
        self.mistreat = None


class HostileBus(RuleBasedStateMachine):
    simulation = None

    @initialize(
        vehicle=st.sampled_from(VEHICLES),
        contactors=st.booleans(),
        phase=st.sampled_from([phase for phase in Phase if phase != Phase.AUTHORISATION]),
    )
    def plug_in(self, vehicle, contactors, phase):
        table = {
            "vehicles": 1000,
            "vehicle": {**vehicle, "max_current": 100, "stay": 2},
            "controller": {"ramp": 0},
            "charger": {
                "output_contactors": contactors,
                "limits": {"max_voltage": 600, "max_current": 80, "max_power": 25_000},
            },
            "event": [{"do": "ocpp", "after": 1, "value": -40}],
        }
        if phase == Phase.PAUSE:
            table["event"].append({"do": "pause", "after": 0.5, "seconds": 0.5})
        self.simulation = HostileSimulation(convert(table, Scenario))
        visit = self.simulation.controller.visit
        while visit.phase != phase and visit.outcome.vehicle == 1:
            self.simulation.step()
            visit = self.simulation.controller.visit

    @rule(ticks=st.integers(1, 15))
    def leave_alone(self, ticks):
        self.simulation.run_for(ticks)

    @rule(n=which, ticks=st.integers(1, 4))
    def drop(self, n, ticks):
        self.simulation.run_for(ticks, lambda frames: frames[:n] + frames[n + 1 :])

    @rule(ticks=st.integers(1, 10))
    def drop_all_but_the_heartbeat(self, ticks):
        self.simulation.run_for(ticks, lambda frames: [f for f in frames if f.id == 0x0106B000])

    @rule(age=st.integers(1, 200))
    def repeat(self, age):
        self.simulation.run_for(1, lambda frames: frames + self.simulation.seen[-age:][:1])

    @rule(n=which, ticks=st.integers(1, 20))
    def delay(self, n, ticks):
        def hold(frames):
            until = self.simulation.now + ticks * 0.1
            self.simulation.held.append((until, frames.pop(n % len(frames))))
            return frames

        self.simulation.run_for(1, hold)

    @rule(ticks=st.integers(1, 10))
    def reorder(self, ticks):
        self.simulation.run_for(ticks, lambda frames: frames[::-1])

    @rule(n=which, bit=st.integers(0, 63))
    def flip_a_bit(self, n, bit):
        def flip(frames):
            can_id, data = frames[n % len(frames)]
            flipped = int.from_bytes(data, "little") ^ 1 << bit % (8 * len(data))
            frames[n % len(frames)] = Frame(can_id, flipped.to_bytes(len(data), "little"))
            return frames

        self.simulation.run_for(1, flip)

    @rule(can_id=st.sampled_from(IDS), data=st.binary(max_size=8))
    def invent(self, can_id, data):
        self.simulation.run_for(1, lambda frames: [*frames, Frame(can_id, data)])

    @invariant()
    def no_rule_is_broken(self):
        assert self.simulation.checker.violations == []

    def teardown(self):
        simulation = self.simulation
        if simulation is None or simulation.checker.violations:
            return
        simulation.run_for(21 if simulation.held else 1)
        sound = len(simulation.controller.outcomes) + 1
        while len(simulation.controller.outcomes) <= sound:
            simulation.step()
        assert simulation.checker.violations == []
        assert simulation.controller.outcomes[sound].failure is None
        assert simulation.controller.outcomes[sound].charged > 5


def test_no_mistreatment_breaks_a_safety_rule():
    sessions = int(os.environ.get("SOAK_SESSIONS", "100"))
    machine = seed(int(os.environ.get("SOAK_SEED", "0")))(HostileBus)
    run_state_machine_as_test(
        machine, settings=settings(max_examples=sessions, stateful_step_count=12)
    )
