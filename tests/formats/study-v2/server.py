from dataclasses import dataclass

import numpy as np

from mdpfarm.models import UNBOUNDED, Event, Family, Model, Move

POWER = 10


@dataclass(frozen=True)
class Server(Model):
    arrival_rate: float
    setup_rate: float = 0.5

    def variables(self):
        return {"on": range(2), "jobs": UNBOUNDED}

    def moves(self, s):
        yield Move("stop", on=-1)

    def controls(self, s):
        return {"setups": [0, 1 - s.on]}

    def events(self, s, a):
        yield Event("arrival", self.arrival_rate, jobs=+1)
        yield Event("service", np.minimum(s.on, s.jobs), jobs=-1)
        yield Event("ready", a.setups * self.setup_rate, on=+1)

    def cost(self, s, a):
        return s.jobs + POWER * (s.on + a.setups)


def wait_for(model, s, *, n):
    return {"stop": (s.on > 0) & (s.jobs == 0), "setups": (s.jobs >= n) * (1 - s.on)}


waiting = Family(wait_for, n=range(1, 5))


def mostly_off(best):
    return best.means["on"] < 0.3
