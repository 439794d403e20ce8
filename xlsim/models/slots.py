"""The settings of a run over slots. This loads no back end."""

import dataclasses
from typing import Annotated

from xlsim.core.constructors import Settings
from xlsim.core.settings import Choice, Integer, Number, Seed


@dataclasses.dataclass(frozen=True)
class FileTraffic(Settings):
    """FTP model 3 of 3GPP: files of one size arrive for each user as a Poisson process.

    Args:
        file_size: In bytes.
        arrival_rate: Files per second, for each user.
    """

    file_size: Annotated[float, Number("B", above=0, usual=(10, 1e10))] = 0.5e6
    arrival_rate: Annotated[float, Number(above=0)] = 1.0


@dataclasses.dataclass(frozen=True)
class Slots(Settings):
    """How a drop goes on over time.

    Args:
        num_slots: In a drop.
        duration: Of a slot, in seconds.
        fairness: The weights that the selectors get. "proportional": one over a user's mean rate.
            "round_robin": the slots that it has waited. "none": the same for all. None: the second
            for a ``RoundRobinSelection``, else the first.
        memory: How much of that mean rate is left after a slot. It starts at 1 bit/s/Hz.
        speed: Of each user in m/s, in a straight line over the ground with a random heading.
        knowledge_age: In slots: the base stations believe the channels and places of then.
        traffic: None: full buffers.
        seed: Of the headings, the arrivals and the lost blocks.
    """

    num_slots: Annotated[int, Integer(1, 2**20 - 1)] = 100
    duration: Annotated[float, Number("s", above=0, usual=(1e-6, 0.1))] = 0.5e-3
    fairness: Annotated[str, Choice("proportional", "round_robin", "none")] | None = None
    memory: Annotated[float, Number(at_least=0, at_most=1)] = 0.98
    speed: Annotated[float, Number("m/s", at_least=0)] = 0.0
    knowledge_age: Annotated[int, Integer(0, 1000)] = 0
    traffic: FileTraffic | None = None
    seed: Seed = 1
