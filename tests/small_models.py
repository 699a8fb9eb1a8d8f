"""Declared models that aren't farms, for the tests of what takes a model."""

from dataclasses import dataclass

import numpy as np

from mdpfarm.models import UNBOUNDED, Event, Model, Move


@dataclass(frozen=True)
class Queue(Model):
    """M/M/1, with nothing to choose. Each service earns `fee`."""

    load: float
    fee: float = 0.0

    def variables(self):
        return {"jobs": UNBOUNDED}

    def events(self, s, a):
        yield Event("arrival", self.load, jobs=+1)
        yield Event("service", s.jobs > 0, jobs=-1, cost=-self.fee)

    def cost(self, s, a):
        return s.jobs


@dataclass(frozen=True)
class Shuttle(Queue):
    """A shuttle takes nobody or everybody, so a control's value grows with the queue."""

    def controls(self, s):
        return {"seats": [0, s.jobs]}

    def events(self, s, a):
        yield Event("arrival", self.load, jobs=+1)
        yield Event("trip", a.seats > 0, jobs=-a.seats, cost=8)


@dataclass(frozen=True)
class Tandem(Model):
    """One server for two queues in a row. The control's values are words."""

    load: float

    def variables(self):
        return {"first": UNBOUNDED, "second": UNBOUNDED}

    def controls(self, s):
        return {"serve": ["first", "second"]}

    def events(self, s, a):
        yield Event("arrival", self.load, first=+1)
        yield Event("passed", 2 * (a.serve == "first") * (s.first > 0), first=-1, second=+1)
        yield Event("done", 2 * (a.serve == "second") * (s.second > 0), second=-1)

    def cost(self, s, a):
        return s.first**2 + 0.5 * s.second**2


@dataclass(frozen=True)
class Stock(Model):
    """Stock goes in pairs and may be negative. An order fills the shelf. Its lowest is a hole."""

    def variables(self):
        return {"stock": range(-8, 21, 2)}

    def allowed(self, s):
        return s.stock > -8

    def moves(self, s):
        yield Move("order", when=s.stock < 12, cost=30, stock=12 - s.stock)

    def events(self, s, a):
        yield Event("demand", s.stock > -6, stock=-2)

    def cost(self, s, a):
        return np.where(s.stock < 0, -4 * s.stock, s.stock)


def spare(model, s, *, floor, margin):
    wanted = np.clip(s.jobs + margin, floor, model.servers)
    return {"stop": s.on > wanted, "setups": np.maximum(wanted - s.on, 0)}
