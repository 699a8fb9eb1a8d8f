"""An autoscaler's settings as the YAML that its project takes."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any

from mdpfarm._autoscalers import (
    AUTOSCALERS,
    FITTED_AUTOSCALERS,
    HPA,
    Autoscaler,
    KEDASchedule,
    Manifest,
    Workload,
    checked_metric,
    require_room,
)
from mdpfarm._catalogue import PolicyLike, as_policy
from mdpfarm._planning._needs import file_heading
from mdpfarm._planning._results import Plan
from mdpfarm._policies import Policy, Static
from mdpfarm._support import InputError, shown, time_value, whole

NAME = "my-service"
# KEDA names its HPA keda-hpa-NAME, which must fit in 63 characters too.
_LABEL = r"[a-z]([-a-z0-9]{0,52}[a-z0-9])?"
_NAMESPACE = r"[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?"


def checked_name(name: object) -> str:
    """A name that every autoscaler's project takes, perhaps after its namespace."""
    if not isinstance(name, str) or not re.fullmatch(f"({_NAMESPACE}/)?{_LABEL}", name):
        raise InputError(
            f"name {shown(name)} isn't a Kubernetes name. Use up to 54 lower-case letters, digits "
            "and inner hyphens, starting with a letter. NAMESPACE/NAME also gives the namespace."
        )
    return name


def manifest(
    policy: PolicyLike,
    *,
    servers: int,
    slots: int = 1,
    name: str = NAME,
    in_flight_metric: str | None = None,
    arrivals_metric: str | None = None,
    setup_time: float | str = 0.0,
    longest_request: float | str = 0.0,
) -> str:
    """The YAML that runs an autoscaler or a static size, on the Deployment or Knative `name`.

    `name` may be NAMESPACE/NAME. The metrics are PromQL selectors or expressions: a gauge of the
    requests that wait or are being served, and a counter of requests. A long `setup_time` extends
    the deadline of a start, and `longest_request` sets the time that a request gets to finish.
    Comments at the top say what to fill in, and which settings belong to the cluster.
    """
    namespace, _, name = checked_name(name).rpartition("/")
    workload = Workload(
        name,
        checked_metric("in-flight metric", in_flight_metric),
        checked_metric("arrivals metric", arrivals_metric, counter=True),
        time_value("setup time", setup_time, zero=True),
        namespace or None,
        time_value("longest request", longest_request, zero=True),
    )
    servers, slots = whole("servers", servers, least=1), whole("slots", slots, least=1)
    return _text(_object(as_policy(policy), servers, slots, workload), workload)


def cron_manifest(policy: KEDASchedule, *, servers: int, name: str, setup_time: float) -> str:
    """The YAML that runs a schedule's floors alone, and so needs no metric."""
    namespace, _, name = checked_name(name).rpartition("/")
    workload = Workload(name, setup_time=setup_time, namespace=namespace or None)
    return _text(policy._cron_manifest(servers, workload), workload)


def _text(written: Manifest, workload: Workload) -> str:
    version, kind, spec, remarks = written
    metadata = {"name": workload.name}
    if workload.namespace:
        metadata["namespace"] = workload.namespace
    document = {"apiVersion": version, "kind": kind, "metadata": metadata, "spec": spec}
    comments = (f"# {one}" for one in (*remarks, *_switching(kind, workload)))
    return "".join(f"{line}\n" for line in (*comments, *_yaml(document)))


def _switching(kind: str, workload: Workload) -> list[str]:
    """How to put the file in the place of what runs today, and how to go back."""
    name, kubectl = (
        workload.name,
        "kubectl" + f" -n {workload.namespace}" * bool(workload.namespace),
    )
    if kind == "Service":
        return [
            "If the Service exists, copy these settings into it: applying this file would replace "
            "its containers.",
            f"Save it first with `{kubectl} get ksvc {name} -o yaml`. To go back, restore those "
            "settings.",
        ]
    return [
        "Two autoscalers on one Deployment disable each other. Save the old HPA or ScaledObject "
        f"(`{kubectl} get hpa NAME -o yaml`, or scaledobject), and delete it first.",
        f"To go back, run `{kubectl} delete {kind.lower()} {name}`, and apply the saved one.",
    ]


def _manifest_in(plan: Plan, policy: Policy, name: str) -> str:
    """The YAML of a candidate's policy, for the plan's farm and metrics."""
    return manifest(
        policy,
        servers=plan.farm.servers,
        slots=plan.farm.slots,
        name=name,
        in_flight_metric=plan.in_flight_metric,
        arrivals_metric=plan.arrivals_metric,
        setup_time=1 / plan.farm.setup_rate,
        longest_request=_longest_request(plan),
    )


def _longest_request(plan: Plan) -> float:
    """The longest service time, or the target if that allows more."""
    times, mean = plan.trace.service_times, 1 / plan.farm.service_rate
    requests = plan.tuning.requests + plan.held_out.requests
    # The longest of n exponential times is about log n times their mean.
    return max(mean * math.log(requests) if times is None else times.max(), plan.target.seconds)


def _object(policy: Policy, servers: int, slots: int, workload: Workload) -> Manifest:
    if isinstance(policy, Static):
        return _fixed_size(policy, servers, workload)
    if not isinstance(policy, Autoscaler):
        families = ", ".join(one.family for one in (*AUTOSCALERS, *FITTED_AUTOSCALERS))
        raise InputError(f"policy {policy} has no manifest. Use {families} or static.")
    require_room(policy, servers)
    return policy._manifest(servers, slots, workload)


def _fixed_size(policy: Static, servers: int, workload: Workload) -> Manifest:
    """An HPA with equal limits, which can be applied without the rest of the Deployment."""
    if (size := policy.servers) > servers:
        raise InputError(f"policy {policy} doesn't fit the farm. Keep at most {servers} servers.")
    version, kind, spec, _ = HPA(min_replicas=size)._manifest(size, 1, workload)
    limits = {key: spec[key] for key in ("scaleTargetRef", "minReplicas", "maxReplicas")}
    remarks = [
        f"Equal limits hold {size} replicas. Setting replicas: {size} with no autoscaler does too.",
        "The API server adds its default metric, 80% of CPU. That can't move the replicas, but "
        "without CPU requests and a metrics server the HPA reports FailedGetResourceMetric.",
    ]
    return Manifest(version, kind, limits, [*remarks, *workload.deployment_remarks()])


def tuned_manifests(plan: Plan, name: str) -> dict[str, str]:
    """By file name, each tuned autoscaler's YAML under a comment on how it did."""
    return {
        one.file: file_heading(plan, one) + _manifest_in(plan, one.policy, name)
        for one in plan.candidates
        if one.file
    }


def _yaml(table: dict[str, Any]) -> Iterator[str]:
    """Tables, lists of tables, and values. Text is quoted, so that "3" and "no" stay text."""
    for key, value in table.items():
        if not isinstance(value, dict | list):
            yield f"{key}: {json.dumps(value)}"
            continue
        yield f"{key}:"
        for item in value if isinstance(value, list) else [value]:
            for k, line in enumerate(_yaml(item)):
                yield ("- " if isinstance(value, list) and not k else "  ") + line
