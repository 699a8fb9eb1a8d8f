"""Counts of requests by the minute, written as each monitoring tool exports them."""

import json
import random
from datetime import UTC, datetime, timedelta

import numpy as np

START = datetime(2025, 6, 2, 7, 0, tzinfo=UTC)
EPOCH = int(START.timestamp())


def minute(k):
    return START + timedelta(minutes=k)


def shares(counts):
    """The counts of three pods."""
    counts = np.asarray(counts)
    return {"a": counts // 3, "b": counts // 4, "c": counts - counts // 3 - counts // 4}


def series(values, first=0, step=60, **labels):
    pairs = [[EPOCH + step * k, str(v)] for k, v in enumerate(values, first) if v is not None]
    return {"metric": labels, "values": pairs}


def matrix(*result, indent=None):
    data = {"resultType": "matrix", "result": result}
    return json.dumps({"status": "success", "data": data}, indent=indent)


def counters(counts):
    """Each pod's counter restarts once, at a minute of its own."""
    found = []
    for k, (pod, share) in enumerate(shares(counts).items(), 1):
        restart = len(share) * k // 4
        totals = [*(10**6 + np.cumsum([0, *share[:restart]])), *np.cumsum(share[restart:])]
        found.append(series(totals, __name__="web_requests_total", pod=pod))
    return found


def prometheus(counts):
    return matrix(*counters(counts))


def prometheus_indented(counts):
    return matrix(*counters(counts), indent=2)


def prometheus_rule(counts):
    return matrix(series(np.asarray(counts) / 60, first=1, __name__="job:requests:rate1m"))


def promtool_json(counts):
    return json.dumps(counters(counts), separators=(",", ":"))


def promtool(counts):
    return "".join(
        f'web_requests_total{{job="web", pod="{one["metric"]["pod"]}"}} =>\n'
        + "".join(f"{value} @[{at}]\n" for at, value in one["values"])
        for one in counters(counts)
    )


def cloudwatch_statistics(counts, label="RequestCount", unit="Count", name="Sum", **others):
    """In no order, and with no point for a minute that had no requests."""
    points = [
        {"Timestamp": minute(k).isoformat(), name: float(count), **others, "Unit": unit}
        for k, count in enumerate(counts)
        if count
    ]
    random.Random(0).shuffle(points)
    return json.dumps({"Label": label, "Datapoints": points}, indent=4)


def result(name, label, values, first=0, status="Complete"):
    return {
        "Id": name,
        "Label": label,
        "Timestamps": [f"{minute(first + k):%FT%TZ}" for k in range(len(values))][::-1],
        "Values": [float(value) for value in values][::-1],
        "StatusCode": status,
    }


def results(*found, **more):
    return json.dumps({"MetricDataResults": found, "Messages": [], **more}, indent=4)


def cloudwatch_data(counts):
    return results(*(result(k, f"{k} Invocations", one) for k, one in shares(counts).items()))


def _columns(counts, cell, separator=","):
    return "".join(
        separator.join([f"{minute(k):%F %T}", *map(cell, row)]) + "\n"
        for k, row in enumerate(zip(*shares(counts).values(), strict=True))
    )


def cloudwatch_console(counts):
    labels = "a Invocations,b Invocations,c Invocations"
    return (
        f"Id,m1,m2,m3\nStatusCode,Complete,Complete,Complete\nMessages,,,\nFull label,{labels}\n"
        f"Label,{labels}\n{_columns(counts, lambda n: str(n or '')).replace('-', '/')}"
    )


def grafana(counts):
    cells = _columns(counts, lambda n: f"{n / 60:.6f} req/s" if n else "")
    return f'"Time","web-a","web-b","web-c"\n{cells}'


def grafana_for_excel(counts):
    cells = _columns(counts, lambda n: str(n or "undefined"), ";")
    return f'sep=;\r\n"Time";"a requests";"b requests";"c requests"\r\n{cells}'


def minutes_across(counts, name=lambda k: str(k + 1)):
    rows = [["Owner", "Function", *map(name, range(len(counts)))]]
    rows += [["us", pod, *map(str, share)] for pod, share in shares(counts).items()]
    return "".join(",".join(row) + "\n" for row in rows)


def times_across(counts):
    return minutes_across(counts, lambda k: f"{minute(k):%F %R}")


def datadog(counts, function="as_count", per=1):
    series = [
        {
            "metric": "trace.web.request.hits",
            "expression": f"sum:trace.web.request.hits{{pod:{pod}}}.{function}()",
            "scope": f"pod:{pod}",
            "pointlist": [
                [minute(k).timestamp() * 1000, int(n) / per] for k, n in enumerate(share)
            ],
        }
        for pod, share in shares(counts).items()
    ]
    return json.dumps({"status": "ok", "res_type": "time_series", "series": series})


def datadog_rates(counts):
    return datadog(counts, "as_rate", 60)


WRITERS = (
    datadog,
    datadog_rates,
    prometheus,
    prometheus_indented,
    prometheus_rule,
    promtool_json,
    promtool,
    cloudwatch_statistics,
    cloudwatch_data,
    cloudwatch_console,
    grafana,
    grafana_for_excel,
    minutes_across,
    times_across,
)
