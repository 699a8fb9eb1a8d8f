"""Every routing. The commands, their help and their wording all read this list.

A new way to pick a replica also needs its branch in `_fleet.routed`. Nothing numerical is imported
here, since `--help` reads it.
"""

from typing import NamedTuple

# The rules of `_fleet.routed`. A rule d above these takes the emptiest of d random replicas.
QUEUE, IN_TURN, EMPTIEST, AT_RANDOM = range(-2, 2)


class Routing(NamedTuple):
    """How a request finds its replica. `needs` completes "This needs ...", and `caveat` follows."""

    rule: int
    needs: str
    caveat: str = ""

    @property
    def shared(self) -> bool:
        """Whether requests wait in one queue, and not on a replica."""
        return self.rule == QUEUE

    @property
    def emptiest(self) -> bool:
        """Whether a request goes at once to the replica with the fewest of all."""
        return self.rule == EMPTIEST

    @property
    def random(self) -> bool:
        """Whether it splits a Poisson stream into independent ones, as a plain Service does."""
        return self.rule == AT_RANDOM

    @property
    def in_turn(self) -> bool:
        """Whether each of n replicas gets every n-th request of a proxy."""
        return self.rule == IN_TURN

    @property
    def blind(self) -> bool:
        """Whether it ignores how many requests the replicas hold."""
        return self.random or self.in_turn


ROUTINGS = {
    "queue": Routing(QUEUE, "one queue that all replicas take their requests from"),
    "least-requests": Routing(
        EMPTIEST,
        "least-requests routing, which sends each request to the replica with the fewest in flight",
        " Most proxies take turns unless told otherwise: that is --routing round-robin.",
    ),
    "two-choices": Routing(
        2, "two-choices routing, which sends each request to the less busy of two random replicas"
    ),
    "round-robin": Routing(
        IN_TURN, "round-robin routing, which sends requests to the replicas in turn"
    ),
    "random": Routing(AT_RANDOM, "no more than the random routing of a plain Kubernetes Service"),
}
