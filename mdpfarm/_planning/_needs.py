"""What a candidate's result depends on, for the summary and for the top of its YAML file."""

import textwrap

from mdpfarm._autoscalers import Autoscaler, KEDAForecast, KEDALearned, Workload
from mdpfarm._planning._results import Candidate, Measure, Plan
from mdpfarm._simulation import Cluster

_SOFTWARE = {
    "hpa": "the count of requests in flight, served through an external metrics adapter",
    "keda": "KEDA, and a Prometheus gauge of the requests in flight",
    "keda-schedule": "KEDA, a Prometheus gauge of the requests in flight, and days like the log's",
    "keda-forecast": "KEDA, and a Prometheus counter of arrivals",
    "keda-learned": "KEDA, kube-state-metrics, and a Prometheus counter of arrivals",
    "knative": "Knative Serving, which measures the requests itself",
}
_ADD_ONS = {"keda": "KEDA", "knative": "Knative"}


def routing(plan: Plan, one: Candidate) -> str:
    """The routing that was replayed, and the result under a plain Service's."""
    cluster = Cluster(plan.routing, proxies=plan.proxies)
    text = f"It needs {cluster.needs}."
    if one.policy.family == "knative":
        text = (
            "While Knative's activator is in the path, it gives all replicas one queue. Otherwise "
            f"this needs {cluster.needs}."
        )
    if cluster.way.random or one.under_random is None:
        return text
    text += cluster.way.caveat
    advice = " For that routing, plan again with --routing random."
    return (
        f"{text} Under the random routing of a plain Kubernetes Service, it "
        f"{outcome(plan, one.under_random)}.{advice * (not one.under_random.meets_target)}"
    )


def metrics(plan: Plan, one: Candidate) -> str | None:
    """What the cluster must run and measure. A static farm needs nothing."""
    if not isinstance(one.policy, Autoscaler):
        return None
    text = f"It needs {_SOFTWARE.get(one.policy.family, 'the metrics that its file names')}."
    if one.policy.family == "knative":
        return text
    if isinstance(one.policy, KEDAForecast | KEDALearned):
        workload = Workload("", plan.in_flight_metric, plan.arrivals_metric)
        text += (
            " It also needs a gauge of the requests in flight."
            if one.policy._reads_in_flight(workload)
            else " It scales on arrivals alone, so it adds no replica if requests slow down."
        )
    return f"{text} The replay took metrics to be {plan.metric_delay:g} s old."


def without_add_on(plan: Plan, one: Candidate) -> str | None:
    """The files for a cluster that lacks the candidate's KEDA or Knative, best in tuning first."""
    others = [
        f"{other.file} ({other.held_out.mean_servers:,.2f} servers)"
        for other in plan.candidates
        if other.file and _add_on(other) != _add_on(one)
        if other.robust and other.tuning.meets_target and other.held_out.meets_target
    ]
    if not (_add_on(one) and others):
        return None
    return f"Without {_add_on(one)}: These met the target on both parts: {', '.join(others[:3])}."


def _add_on(one: Candidate) -> str | None:
    return _ADD_ONS.get(one.policy.family.partition("-")[0])


def outcome(plan: Plan, seen: Measure) -> str:
    """As in "met the target: p95 was 14 s against 20 s"."""
    return (
        f"{'met' if seen.meets_target else 'MISSED'} the target: {plan.target.name} was "
        f"{seconds(seen.value)} against {plan.target.seconds:,g} s"
    )


def seconds(time: float) -> str:
    """To four digits, and never with an exponent for a long time."""
    return f"{time:,.0f} s" if time >= 1000 else f"{time:.4g} s"


def file_heading(plan: Plan, one: Candidate) -> str:
    """The comment that opens a candidate's YAML."""
    best, later = plan.recommended, one.held_out
    if not later.meets_target:
        standing = "Don't apply this file as it is."
    elif not one.tuning.meets_target:
        standing = "Be careful with this file: in tuning it fell short of the target or its margin."
    elif one is best:
        standing = "This is the recommended file."
    elif one is plan.fallback:
        standing = f"This is the fallback: the choice, {best.name}, missed on held-out traffic."
    else:
        standing = f"This is an alternative: the plan chose {best.file or best.name}."
    paragraphs = (
        standing,
        f"Tuned by mdpfarm on a {'SYNTHETIC ' * plan.trace.synthetic}trace, for {plan.target}.",
        f"On held-out traffic it {outcome(plan, later)}, with {later.mean_servers:,.2f} replicas "
        "on average.",
        routing(plan, one),
    )
    lines = (line for one in paragraphs for line in textwrap.wrap(one, 98, break_on_hyphens=False))
    return "".join(f"# {line}\n" for line in lines)
