"""The settings of a run over slots. This loads no back end."""

import dataclasses
from typing import Annotated

from xlsim.core.constructors import Settings
from xlsim.core.settings import Choice, Integer, Number, Seed

MAX_SLOTS = 2**20 - 1  # so that a key's fields fit into 64 bits


@dataclasses.dataclass(frozen=True)
class FileTraffic(Settings):
    """Files of one size arrive for each user as a Poisson process, and wait in its queue.

        offered load of a user = 8 * file_size * arrival_rate    in bit/s

    Args:
        file_size: In bytes.
        arrival_rate: Files per second, for each user.

    Reference:
        FTP model 3 of 3GPP TR 36.872.

    Example:
        >>> import xlsim
        >>> xlsim.FileTraffic("50 kB", arrival_rate=100).file_size
        50000.0
    """

    file_size: Annotated[float, Number("B", above=0, usual=(10, 1e10))] = 0.5e6
    arrival_rate: Annotated[float, Number(above=0)] = 1.0


@dataclasses.dataclass(frozen=True)
class Slots(Settings):
    """How a drop goes on over time, for ``simulate_slots``.

    Under proportional fairness a user's weight is one over its mean rate, which starts at 1:

        mean_rate <- memory * mean_rate + (1 - memory) * rate planned for it in this slot

    Args:
        num_slots: Those of a drop that count.
        duration: Of a slot, in seconds.
        fairness: The weights that the selectors get. "proportional": as above. "round_robin": the
            slots that a user has waited. "none": the same for all. None: "round_robin" for a
            ``RoundRobinSelection``, else "proportional".
        memory: How much of the mean rate is left after a slot.
        speed: Of each user in m/s, in a straight line over the ground with a random heading.
        knowledge_age: In slots: the base stations believe the channels and places of then.
        traffic: None: full buffers.
        seed: Of the headings, the arrivals and the lost blocks.
        warm_up: Slots that run first and do not count, so that fairness, queues and link
            adaptation can settle.

    Example:
        >>> import xlsim
        >>> slots = xlsim.Slots(1000, "0.5 ms", speed="3.6 km/h", warm_up=250)
        >>> slots.duration, round(slots.speed, 9)
        (0.0005, 1.0)
    """

    num_slots: Annotated[int, Integer(1, MAX_SLOTS)] = 100
    duration: Annotated[float, Number("s", above=0, usual=(1e-6, 0.1))] = 0.5e-3
    fairness: Annotated[str, Choice("proportional", "round_robin", "none")] | None = None
    memory: Annotated[float, Number(at_least=0, at_most=1)] = 0.98
    speed: Annotated[float, Number("m/s", at_least=0)] = 0.0
    knowledge_age: Annotated[int, Integer(0, 1000)] = 0
    traffic: FileTraffic | None = None
    seed: Seed = 1
    warm_up: Annotated[int, Integer(0, MAX_SLOTS)] = dataclasses.field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.total > MAX_SLOTS:
            raise ValueError(
                f"warm_up and num_slots must sum to at most {MAX_SLOTS}, got {self.total}"
            )

    @property
    def total(self) -> int:
        """The slots that are simulated."""
        return self.warm_up + self.num_slots
