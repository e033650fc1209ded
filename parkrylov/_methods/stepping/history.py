"""All that a run leaves behind. It serves evaluation, and is the checkpoint as well."""

from bisect import bisect_right
from dataclasses import dataclass, field

from ..._blocks.survey import Weighting
from ..._parallel.record import Record
from ..._small.families import Family
from .ledger import Ledger
from .outputs import OutputSegment
from .probe import Probe
from .state import State
from .stepper import Stepper
from .still import Still


@dataclass
class History:
    time_unit: float
    weighting: Weighting
    # In order of time: the first, some restarts, those asked for, and the latest.
    states: list[State]
    ledger: Ledger
    stepper: Stepper
    # The allowance for errors is divided by this, to leave room for their growth.
    caution: float
    # The promise has been seen to hold up to this clock.
    verified: float = 0.0
    # The greatest ratio so far of the error to what is promised.
    excess: float = 0.0
    probe: Probe | None = None
    outputs: list[OutputSegment] = field(default_factory=list)
    # Those asked for inside leaps, which are not among the states.
    stills: list[Still] = field(default_factory=list)

    def state_before(self, clock: float) -> State:
        return self.states[bisect_right(self.states, clock, key=lambda state: state.clock) - 1]

    def kept_before(self, clock: float) -> State | Still:
        place = bisect_right(self.stills, clock, key=lambda still: still.clock)
        kept: list[State | Still] = [self.state_before(clock), *self.stills[place - 1 : place]]
        return max(kept, key=lambda each: each.clock)

    def still_at(self, clock: float) -> Still | None:
        kept = self.kept_before(clock)
        return kept if isinstance(kept, Still) and kept.clock == clock else None

    def record(self) -> Record:
        plain = {name: value for name, value in vars(self).items() if name != "weighting"}
        return plain | {
            "balanced": int(self.weighting),
            "states": [state.record() for state in self.states],
            "stills": [still.record() for still in self.stills],
            "ledger": self.ledger.record(),
            "stepper": self.stepper.record(),
            "probe": [self.probe.record()] if self.probe else [],
            "outputs": [segment.record() for segment in self.outputs],
        }

    @classmethod
    def from_record(cls, record: Record, families: tuple[Family, ...]) -> "History":
        parts: Record = {
            "states": [State.from_record(state, families) for state in record["states"]],
            "stills": [Still.from_record(still, families) for still in record.get("stills", [])],
            "ledger": Ledger.from_record(record["ledger"]),
            "stepper": Stepper.from_record(record["stepper"]),
            "probe": next((Probe.from_record(probe, families) for probe in record["probe"]), None),
            "outputs": [OutputSegment.from_record(part, families) for part in record["outputs"]],
        }
        given = record | parts
        return cls(weighting=Weighting(given.pop("balanced")), **given)
