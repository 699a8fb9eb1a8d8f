"""Reading the autoscaler that is in use from its YAML: an HPA, a ScaledObject or a Knative Service.

A field that is left out has the default of its project. A metric that a replay can't compute is
refused, and each approximation leaves a note.
"""

import json
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from mdpfarm._autoscalers import HPA, KEDA, KPA, HPAOnCPU, KEDAForecast
from mdpfarm._policies import Policy, Static
from mdpfarm._support import (
    InputError,
    PathLike,
    named,
    number_or_text,
    read_text,
    real,
    shown,
    time_value,
    unknown,
    whole,
)

_GROUPS = {
    "HorizontalPodAutoscaler": "autoscaling/",
    "ScaledObject": "keda.sh/",
    "Service": "serving.knative.dev/",
}
_HPA_FIELDS = "scaleTargetRef", "minReplicas", "maxReplicas"
_KEDA_FIELDS = (
    *("scaleTargetRef", "minReplicaCount", "maxReplicaCount", "idleReplicaCount", "triggers"),
    *("pollingInterval", "cooldownPeriod", "initialCooldownPeriod", "fallback", "advanced"),
)
_SOURCES = "Resource", "ContainerResource", "Pods", "Object", "External"
_RULE_FIELDS = "stabilizationWindowSeconds", "selectPolicy", "policies", "tolerance"
_IN_FLIGHT = re.compile(r"in.?(flight|progress)|concurren|ongoing|active.?req|req\w*active", re.I)
_PER_SECOND = re.compile(r"req\w*.per.sec|req\w*.rate$|(?<![a-z])[rq]ps(?![a-z])", re.I)
_SUM = re.compile(r"\(?sum\((?:i?rate\(([\w:]+)\[(\w+)\]\)|([\w:]+))\)\)?(?:>=0|orvector\(0\))?")
_QUANTITY = re.compile(r"([\d.]+(?:[eE][-+]?\d+)?)([mk]?)")
_CPU_NOTE = (
    "Today's CPU use is taken to be the busy share of a replica's slots. That holds if a replica "
    "uses its CPU request when full, and none when idle."
)


class Current(NamedTuple):
    """What runs today on the `workload`, named as for `manifest`, and its `most` replicas."""

    policy: Policy
    most: int | None
    workload: str | None
    notes: tuple[str, ...]


class _Metric(NamedTuple):
    """The policy that a metric calls for, the settings that it fixes, and how it was taken."""

    kind: type[HPA]
    settings: dict[str, Any]
    note: str


def read_current(
    path: PathLike, *, slots: int, name: str | None = None, in_flight_metric: str | None = None
) -> Current:
    """The file's autoscaler. If it has several, `name` is that of one, or of its workload."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"current {shown(path)} is no path. Give that of a YAML file.")
    try:
        found, notes = _chosen(read_text(Path(path)), name), list[str]()
        if found["kind"] == "Service":
            policy, most = _knative(found, slots, notes)
        else:
            reader = _scaled_object if found["kind"] == "ScaledObject" else _hpa
            policy, most = reader(found, in_flight_metric, notes)
        if most and most < (least := getattr(policy, "min_replicas", 0)):
            raise InputError(f"its minimum of {least} is over its maximum of {most}. Mend one.")
    except InputError as error:
        raise InputError(f"--current {os.fspath(path)}: {error}") from None
    workload, namespace = _names(found)[0], _table(found, "metadata").get("namespace")
    workload = f"{namespace}/{workload}" if namespace and workload else workload
    return Current(policy, most, workload, tuple(notes))


def _chosen(text: str, name: str | None) -> dict[str, Any]:
    try:
        # JSON may be indented with tabs, which YAML forbids.
        documents = list(yaml.safe_load_all(text.expandtabs() if text[:1] == "{" else text))
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        place = f" at line {mark.line + 1}" if mark else ""
        remedy = "Render the template first" if "{{" in text else "Mend it"
        raise InputError(
            f"it isn't valid YAML{place}: {problem or str(error).splitlines()[0]}. {remedy}, or "
            "save what `kubectl get hpa NAME -o yaml` prints."
        ) from None
    found = [one for one in _objects(documents) if _is_autoscaler(one)]
    # KEDA makes an HPA of each ScaledObject, and a listing has both.
    found = [one for one in found if not _made_by_keda(one)] or found
    if not found:
        raise InputError(
            "it has no HorizontalPodAutoscaler, ScaledObject or Knative Service. Give a file with "
            "one, and with its apiVersion and kind."
        )
    matching = [one for one in found if name.rpartition("/")[2] in _names(one)] if name else []
    if len(found := matching or found) > 1:
        listed = ", ".join(f"{one['kind']} {_names(one)[1]}" for one in found[:8])
        raise InputError(
            f"it has {len(found)} autoscalers ({listed}). Pick one with --name, or keep only one."
        )
    return found[0]


def _objects(documents: list[Any]) -> Iterator[dict[str, Any]]:
    for document in documents:
        items = document.get("items", [document]) if isinstance(document, dict) else document
        if isinstance(items, list):
            yield from (one for one in items if isinstance(one, dict))


def _is_autoscaler(one: dict[str, Any]) -> bool:
    group = _GROUPS.get(str(one.get("kind")))
    return group is not None and str(one.get("apiVersion")).startswith(group)


def _made_by_keda(one: dict[str, Any]) -> bool:
    owners = _tables(_table(one, "metadata"), "ownerReferences")
    return any(owner.get("kind") == "ScaledObject" for owner in owners)


def _names(one: dict[str, Any]) -> tuple[str | None, str | None]:
    """That of its workload, and its own."""
    own = _table(one, "metadata").get("name")
    workload = _table(one, "spec", "scaleTargetRef").get("name", own)
    return workload and str(workload), own and str(own)


def _table(table: dict[str, Any], *path: str, fields: tuple[str, ...] = ()) -> dict[str, Any]:
    """The mapping at that path, less its nulls. With `fields`, it may have no others."""
    for key in path:
        if not isinstance(table := {} if table.get(key) is None else table[key], dict):
            raise InputError(f"{key} is {shown(table)}, and must hold fields. Check its indent.")
    for key in table if fields else ():
        if key not in fields:
            raise unknown(f"{path[-1]} field", key, fields)
    return {key: value for key, value in table.items() if value is not None}


def _tables(table: dict[str, Any], key: str) -> list[dict[str, Any]]:
    items = table.get(key) or []
    if not isinstance(items, list) or not all(isinstance(one, dict) for one in items):
        raise InputError(f"{key} must be a list of entries with fields. Start each with a dash.")
    return items


def _number(table: dict[str, Any], key: str, default: int | None = None) -> Any:
    """A field's number, which Kubernetes may write as text, such as "1500m"."""
    if (value := table.get(key, default)) is None:
        raise InputError(f"{key} is missing. Add it.")
    if not (isinstance(value, str) and (match := _QUANTITY.fullmatch(value.strip()))):
        return value
    number = number_or_text(match[1])
    return real(key, number, zero=True) * {"m": 1e-3, "k": 1e3}[match[2]] if match[2] else number


def _count(table: dict[str, Any], key: str, default: int | None = None, least: int = 0) -> int:
    return whole(key, _number(table, key, default), least=least)


def _hpa(found: dict[str, Any], gauge: str | None, notes: list[str]) -> tuple[Policy, int]:
    old = found["apiVersion"] == "autoscaling/v1"
    own = ("targetCPUUtilizationPercentage",) if old else ("metrics", "behavior")
    spec = _table(found, "spec", fields=(*_HPA_FIELDS, *own))
    least, most = _count(spec, "minReplicas", 1, 1), _count(spec, "maxReplicas", least=1)
    if least == most:
        return Static(most), most
    if old:
        spec |= _annotated(found)
    metrics = [_hpa_metric(one, gauge) for one in _tables(spec, "metrics")]
    if own[0] in spec if old and metrics else not metrics:
        metrics.append(_cpu(_number(spec, "targetCPUUtilizationPercentage", 80)))
    kind, settings, note = _single(metrics)
    notes.append(note)
    return kind(min_replicas=least, **settings, **_behavior(spec, notes)), most


def _annotated(found: dict[str, Any]) -> dict[str, Any]:
    """The newer fields, which version 1 keeps as JSON in annotations, some with capitals."""
    annotations = _table(found, "metadata", "annotations")
    fields = {}
    for field in "metrics", "behavior":
        if text := annotations.get(key := f"autoscaling.alpha.kubernetes.io/{field}"):
            try:
                fields[field] = json.loads(
                    str(text), object_hook=lambda x: {k[:1].lower() + k[1:]: x[k] for k in x}
                )
            except ValueError:
                raise InputError(f"{key} isn't JSON. Save the HPA as autoscaling/v2.") from None
    return fields


def _hpa_metric(metric: dict[str, Any], gauge: str | None) -> _Metric:
    if (kind := str(metric.get("type"))) not in _SOURCES:
        raise unknown("metric type", kind, _SOURCES)
    source = _table(metric, kind[:1].lower() + kind[1:])
    # Before v2beta2, the name and the target were fields of the source itself.
    name = _table(source, "metric").get("name") or source.get("name") or source.get("metricName")
    target = _table(source, "target") | {
        key: source[former]
        for key in ("averageUtilization", "averageValue")
        if (former := f"target{key[0].upper()}{key[1:]}") in source
    }
    if kind in ("Resource", "ContainerResource"):
        if name == "cpu" and "averageUtilization" in target:
            return _cpu(_number(target, "averageUtilization"))
        raise _unsupported("cpu as an amount" if name == "cpu" else name)
    if "averageValue" not in target:
        raise _unsupported(f"{name or kind}, with no averageValue for each replica,")
    each = real("averageValue", _number(target, "averageValue"))
    if _counts_in_flight(str(name), gauge):
        return _in_flight(name, each)
    if _PER_SECOND.search(str(name)):
        return _rate(name, each, 120)
    raise _unsupported(name)


def _counts_in_flight(name: str, gauge: str | None) -> bool:
    return bool(_IN_FLIGHT.search(name)) or (gauge is not None and _bare(name) == _bare(gauge))


def _bare(query: str) -> str:
    """PromQL with no labels or spaces."""
    return re.sub(r"\{[^{}]*\}|\bby\s*\([^()]*\)|\s", "", re.sub(r'"[^"]*"', "", query))


def _cpu(percent: object) -> _Metric:
    if (share := real("CPU target", percent) / 100) > 1:
        raise InputError(
            f"its CPU target of {100 * share:g}% can't be replayed, since use is taken to be the "
            "busy share of a replica. In a copy, give it as a percentage of a full replica's use."
        )
    return _Metric(HPAOnCPU, {"target": share}, _CPU_NOTE)


def _in_flight(name: object, each: float) -> _Metric:
    note = f"Today's metric {name} is taken to count the requests that wait or are being served."
    return _Metric(HPA, {"target": each}, note)


def _rate(name: object, each: float, window: float) -> _Metric:
    """A forecast with nothing to spare, for requests of 1 s, is the plain arrival rate."""
    window = HPA.sync_period * max(round(window / HPA.sync_period), 2)
    settings = {"target": each, "window": window, "service_time": 1, "spare": 0, "backlog": 0}
    note = f"Today's metric {name} is taken to give the arrivals a second, over {window} s."
    return _Metric(KEDAForecast, settings, note)


def _unsupported(metric: object) -> InputError:
    return InputError(
        f"its metric {metric} can't be replayed from a request log. Those that can are CPU "
        "utilization, the requests in flight and the requests a second. If it counts the requests "
        "in flight, name it with --in-flight-metric. If it never decides, take it out of a copy."
    )


def _single(metrics: list[_Metric]) -> _Metric:
    if len(metrics) != 1:
        raise InputError(
            f"it has {len(metrics)} metrics, and a replay takes one. Give a copy with the one that "
            "usually decides."
        )
    return metrics[0]


def _behavior(spec: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    """The settings of `HPA` that the `behavior` field gives."""
    behavior = _table(spec, "behavior", fields=("scaleUp", "scaleDown"))
    settings, tolerances = dict[str, Any](), []
    for way in "up", "down":
        rules = _table(behavior, f"scale{way.title()}", fields=_RULE_FIELDS)
        given = {"select": str(rules.get("selectPolicy", "max")).lower()}
        if policies := _tables(rules, "policies"):
            given |= _limits(policies, way, given["select"], notes)
        settings |= {f"{way}_{key}": value for key, value in given.items()}
        if "stabilizationWindowSeconds" in rules:
            settings[f"{way}_window"] = _count(rules, "stabilizationWindowSeconds")
        tolerance = _number({"tolerance": HPA.tolerance} | rules, "tolerance")
        tolerances.append(real("tolerance", tolerance, zero=True))
    if not math.isclose(*tolerances):
        notes.append("Today's tolerance for scaling up was also used for scaling down.")
    return settings | {"tolerance": tolerances[0]}


def _limits(
    policies: list[dict[str, Any]], way: str, select: str, notes: list[str]
) -> dict[str, Any]:
    """`HPA` has one period for each direction, so a shorter policy is stretched to the longest."""
    periods = [_count(one, "periodSeconds", least=1) for one in policies]
    values: dict[str, list[int]] = {"pods": [], "percent": []}
    for one, period in zip(policies, periods, strict=True):
        value = round(_count(one, "value", least=1) * max(periods) / period)
        named("policy type", one.get("type"), values).append(value)
    if len(set(periods)) > 1:
        notes.append(f"Today's limits on scaling {way} were taken as rates over {max(periods)} s.")
    pick = min if select == "min" else max
    return {key: pick(some or [0]) for key, some in values.items()} | {"period": max(periods)}


def _scaled_object(
    found: dict[str, Any], gauge: str | None, notes: list[str]
) -> tuple[Policy, int]:
    spec = _table(found, "spec", fields=_KEDA_FIELDS)
    least, most = _count(spec, "minReplicaCount", 0), _count(spec, "maxReplicaCount", 100, 1)
    annotations = _table(found, "metadata", "annotations")
    if any(str(key).startswith("autoscaling.keda.sh/paused") for key in annotations):
        notes.append("Today's ScaledObject was replayed as if nothing paused it.")
    if "idleReplicaCount" in spec:
        notes.append("Today's idleReplicaCount was left out: the replay keeps minReplicaCount.")
    if least == most:
        return Static(most), most
    if _table(spec, "advanced", "scalingModifiers"):
        raise _unsupported("from scalingModifiers")
    triggers = _tables(spec, "triggers")
    kind, settings, note = _single([_trigger(one, gauge) for one in triggers])
    notes.append(note)
    settings |= _behavior(_table(spec, "advanced", "horizontalPodAutoscalerConfig"), notes)
    if kind is not HPA:
        if not least:
            notes.append("Today's ScaledObject was replayed with at least one replica.")
        return kind(min_replicas=max(least, 1), **settings), most
    policy = KEDA(
        min_replicas=least,
        polling_interval=_count(spec, "pollingInterval", KEDA.polling_interval, 1),
        cooldown=_count(spec, "cooldownPeriod", KEDA.cooldown),
        activation=_number(_table(triggers[0], "metadata"), "activationThreshold", 0),
        **settings,
    )
    return policy, most


def _trigger(trigger: dict[str, Any], gauge: str | None) -> _Metric:
    kind, metadata = trigger.get("type"), _table(trigger, "metadata")
    target = trigger.get("metricType") or metadata.get("type")
    if kind == "cpu" and target == "Utilization":
        return _cpu(_number(metadata, "value"))
    if kind != "prometheus":
        raise _unsupported("cpu as an amount" if kind == "cpu" else kind)
    query = " ".join(str(metadata.get("query")).split())
    if target not in (None, "AverageValue"):
        raise _unsupported(f"{query}, with metricType {target},")
    each, bare = real("threshold", _number(metadata, "threshold")), _bare(query)
    counter, window, summed = match.groups() if (match := _SUM.fullmatch(bare)) else [None] * 3
    if counter and re.search(r"req\w*_(total|count)$", counter) and window:
        return _rate(f"rate({counter})", each, time_value("the query's window", window))
    if summed and _counts_in_flight(summed, gauge):
        return _in_flight(summed, each)
    if gauge and any(bare == form.format(_bare(gauge)) for form in ("{}", "sum({})")):
        return _in_flight(bare, each)
    raise _unsupported(query)


def _knative(found: dict[str, Any], slots: int, notes: list[str]) -> tuple[Policy, int | None]:
    template = _table(found, "spec", "template")
    given = {  # Older releases spell min-scale as minScale, and so on.
        re.sub("[A-Z]", lambda capital: f"-{capital[0].lower()}", key.partition("/")[2]): value
        for key, value in _table(template, "metadata", "annotations").items()
        if str(key).startswith("autoscaling.knative.dev/")
    }
    if not str(given.get("class", "kpa")).startswith("kpa"):
        raise InputError(
            f"its class is {given['class']}. Give the HPA that Knative made of it, as "
            "`kubectl get hpa NAME -o yaml` prints it."
        )
    if given.get("metric", "concurrency") != "concurrency":
        raise InputError(
            f"its metric {given['metric']} can't be replayed: for Knative, only concurrency can. "
            "Leave out --current."
        )
    limit = _count(_table(template, "spec"), "containerConcurrency", 0)
    if limit not in (0, slots):
        raise InputError(f"containerConcurrency is {limit}, not {slots}. Use --slots {limit}.")
    target = min(real("target", _number(given, "target", limit or 100)), limit or math.inf)
    percent = real("target-utilization", _number(given, "target-utilization-percentage", 70))
    if target * percent > 100 * slots:
        raise InputError(
            f"it aims at {target * percent / 100:g} requests on a replica, which has {slots} "
            "slots. Give the requests that a replica serves at once with --slots."
        )
    policy = KPA(
        min_replicas=_count(given, "min-scale", 0),
        utilization=target * percent / slots,
        stable_window=given.get("window", KPA.stable_window),
        panic_window=_number(given, "panic-window-percentage", 10),
        panic_threshold=_number(given, "panic-threshold-percentage", 200),
        down_delay=given.get("scale-down-delay", 0),
    )
    notes.append("Today's Knative is taken to have the default settings for the whole cluster.")
    read = "class metric target target-utilization-percentage min-scale max-scale window "
    read += "panic-window-percentage panic-threshold-percentage scale-down-delay initial-scale"
    if others := sorted(given.keys() - read.split()):
        notes.append(f"The replay leaves out today's {', '.join(others)}.")
    return policy, _count(given, "max-scale", 0) or None
