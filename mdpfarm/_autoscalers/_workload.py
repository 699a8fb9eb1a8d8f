"""The service that a manifest is written for, and the PromQL that reads its metrics."""

import math
import re
from typing import NamedTuple

from mdpfarm._support import InputError, shown

IN_FLIGHT, ARRIVALS = "requests_in_flight", "requests_arrived_total"
_NO_NAMESPACE = "my-namespace"
_TEXT = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`[^`]*`""")
_SELECTOR = re.compile(r"(?:[A-Za-z_:][\w:]*)?\s*(?:\{[^{}]*\})?")
_BRACKETED = re.compile(r"""\([^][(){}"'`#]*\)|\{[^][(){}"'`#]*\}""")
_TERM = re.compile(r"([A-Za-z_:][\w:]*)(?:\s*\{([^{}]*)\})?")
_LABELS = re.compile(r"\{[^{}]*\}")
_NAMESPACE = re.compile(r"""\bnamespace\s*=\s*["']([-a-z0-9]+)["']""")
# What a counter's name says of when it counts a request.
_AT_ARRIVAL = re.compile(r"arriv|requests?_(?:received|started)|server_started")
_AT_END = re.compile(
    r"success|completed|finished|handled|responses?_total|_count$|^http_requests_t"
)
# Exporters that run beside a proxy or a queue, and so still report when no replica does.
_OUTSIDE = "haproxy_", "nginx_ingress_", "traefik_", "rabbitmq_", "kafka_consumergroup_", "aws_sqs_"
_AGGREGATED = re.compile(
    r"\b(?:sum|avg|min|max|count|group|topk|bottomk|quantile|scalar)\s*(?:\(|by\b|without\b)"
    r"|:(?:sum|i?rate|increase)(?:\d\w*|_i?rate\w*)?(?![\w:])",
    re.IGNORECASE,
)
# The defaults, in seconds: Kubernetes and Knative give up on a start, and Kubernetes kills a pod.
_USUAL_DEADLINE, _USUAL_GRACE = 600, 30


class Workload(NamedTuple):
    """A Deployment or Knative Service. A metric is PromQL, or None for a placeholder.

    `longest_request` is in seconds, and 0 if it isn't known.
    """

    name: str
    in_flight_metric: str | None = None
    arrivals_metric: str | None = None
    setup_time: float = 0.0
    namespace: str | None = None
    longest_request: float = 0.0

    @property
    def in_flight(self) -> str:
        """The query for the requests that wait or are being served."""
        return f"sum({self._scoped(self.in_flight_metric, IN_FLIGHT)})"

    @property
    def in_flight_remark(self) -> str:
        """For a manifest that reads them."""
        return f"{self.in_flight} must count all the requests, both waiting and being served."

    @property
    def replicas(self) -> str:
        """The query for the replicas that the Deployment asks for."""
        labels = f'namespace="{self._namespace}",deployment="{self.name}"'
        return f"max(kube_deployment_spec_replicas{{{labels}}})"

    @property
    def seen_at_zero(self) -> bool:
        """Whether some of the gauge is known to come from outside the pods."""
        return _is_outside(self.in_flight_metric or IN_FLIGHT)

    @property
    def counts_arrivals(self) -> bool:
        """Whether the counter's name says that it counts a request when it comes. Few do."""
        names = _names(self.arrivals_metric or ARRIVALS)
        return bool(names) and all(_AT_ARRIVAL.search(name) for name in names)

    @property
    def counts_completions(self) -> bool:
        """Whether the counter's name says that it counts a request at its end."""
        names = _names(self.arrivals_metric or ARRIVALS)
        return bool(names) and all(_AT_END.search(name) for name in names)

    @property
    def deadline(self) -> int | None:
        """The seconds to allow for a start, if the usual limit leaves too little to spare."""
        return math.ceil(2 * self.setup_time) if 1.5 * self.setup_time > _USUAL_DEADLINE else None

    def deployment_remarks(self) -> list[str]:
        """What the Deployment itself must set."""
        grace = max(math.ceil(2 * self.longest_request), _USUAL_GRACE)
        needed = f": {grace}" if self.longest_request else " to twice your longest request"
        remarks = [
            f"Set terminationGracePeriodSeconds{needed} on the pods, and let them finish their "
            "requests on SIGTERM. A pod that is removed is killed after that time."
        ]
        slow = (
            f"Set progressDeadlineSeconds: {self.deadline} on the Deployment, or a rollout with "
            "starts this slow may be reported as failed."
        )
        return [*remarks, slow] if self.deadline else remarks

    def namespace_remarks(self, query: str) -> list[str]:
        """What keeps the query from reading another service's metrics."""
        remarks = [
            f"{metric} names no namespace, so it counts every namespace's requests. Add yours."
            for given in (self.in_flight_metric, self.arrivals_metric)
            if given and (metric := self._scoped(given, "")) in query and "namespace" not in metric
        ]
        if f'"{_NO_NAMESPACE}"' in query:
            remarks.append(f"Put yours for {_NO_NAMESPACE}, or give the name as NAMESPACE/NAME.")
        return remarks

    def rate(self, window: int, step: int) -> str:
        """The query for the arrivals per second. An expression is sampled every `step` seconds."""
        counter, sampled = self._scoped(self.arrivals_metric, ARRIVALS), f"[{window}s:{step}s]"
        plain = _SELECTOR.fullmatch(_TEXT.sub("", counter))
        rate = f"sum(rate({counter}[{window}s]))" if plain else f"sum(rate(({counter}){sampled}))"
        if self.counts_arrivals:
            return rate
        # Whatever arrived has either ended, or added to the requests in flight.
        growth = f"delta({self.in_flight}{sampled}) / {window}"
        if self.counts_completions:
            return f"clamp_min({rate} + {growth}, 0)"
        # This is at least the arrival rate, whichever of the two the counter counts.
        return f"({rate} + clamp_min({growth}, 0))"

    @property
    def _namespace(self) -> str:
        given = self.in_flight_metric, self.arrivals_metric
        named = _NAMESPACE.search(" ".join(one for one in given if one and not _is_outside(one)))
        return self.namespace or (named[1] if named else _NO_NAMESPACE)

    def _scoped(self, metric: str | None, placeholder: str) -> str:
        """The pods' own selectors, or a sum of them, get the namespace if that was given."""
        if metric is None:
            return f'{placeholder}{{namespace="{self._namespace}",service="{self.name}"}}'
        if not self.namespace or "namespace" in metric or _is_outside(metric):
            return metric
        if not re.fullmatch(r"_\s*(?:\+\s*_\s*)*", _TERM.sub("_", metric)):
            return metric
        label = f'namespace="{self.namespace}"'
        return _TERM.sub(lambda m: f"{m[1]}{{{label}{',' * bool(m[2])}{m[2] or ''}}}", metric)


def _names(metric: str) -> list[str]:
    """The metrics in an expression, with any functions and keywords."""
    return re.findall(r"[A-Za-z_:][\w:]*", _LABELS.sub("", _TEXT.sub("", metric)))


def _is_outside(metric: str) -> bool:
    return any(name.startswith(_OUTSIDE) for name in _names(metric))


def checked_metric(label: str, metric: object, *, counter: bool = False) -> str | None:
    """A metric that can stand inside a query. This catches slips, and is no PromQL parser."""
    if metric is None:
        return None
    text = re.sub(r"\s*[\r\n]\s*", " ", metric).strip() if isinstance(metric, str) else ""
    rest, found = _TEXT.sub("_", text), 1
    while found:
        rest, found = _BRACKETED.subn("_", rest)
    if not text or not text.isprintable() or re.search(r"""[(){}\[\]"'`#]""", rest):
        raise InputError(
            f"{label} {shown(metric)} can't be put in a query. Give a PromQL selector or "
            'expression, such as requests_total{service="llm"}, with its brackets and quotes '
            "closed, and with no comment or range: the rate is taken for you."
        )
    if counter and _AGGREGATED.search(_LABELS.sub("", _TEXT.sub("", text))):
        raise InputError(
            f"{label} {shown(metric)} is already summed or a rate. A sum falls when a replica "
            "goes, and its rate then reads as a flood of requests. Give the replicas' own counter, "
            'such as requests_total{service="llm"}: the rate and the sum are taken for you.'
        )
    return text
