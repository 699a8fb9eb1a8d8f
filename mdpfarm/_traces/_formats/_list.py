"""Which format a log is in."""

from collections.abc import Callable, Iterator

from mdpfarm._traces._formats import _access_logs as web
from mdpfarm._traces._formats import (
    _batch_jobs,
    _json,
    _load_tests,
    _metrics,
    _tables,
    _wide_tables,
)
from mdpfarm._traces._rows import Block, Head, Rows

# A name that follows "read as", and a reader. If the head isn't in its format, it gives None.
Format = tuple[str, Callable[[Head, Iterator[Block]], Rows | None]]

# The first that recognises a file reads it, so a special case goes before its general kind.
FORMATS: tuple[Format, ...] = (
    ("a Prometheus range query", _metrics.read_prometheus),
    ("CloudWatch metrics", _metrics.read_cloudwatch),
    ("Datadog metrics", _metrics.read_datadog),
    ("a JSON array", _json.read_json_array),
    ("Grafana's CSV", _wide_tables.read_grafana),
    ("a table with a column for each interval", _wide_tables.read_across),
    ("k6's output", _load_tests.read_k6),
    ("an Envoy or Istio access log", web.read_envoy),
    ("a Traefik access log", web.TRAEFIK_JSON.read),
    ("a Traefik access log", web.TRAEFIK_TEXT.read),
    ("a Caddy access log", web.read_caddy),
    ("an HAProxy log", web.HAPROXY.read),
    ("a uWSGI log", web.UWSGI.read),
    ("an ingress-nginx log", web.INGRESS_NGINX.read),
    ("an AWS load balancer's log", web.AWS.read),
    ("JSON Lines", _json.read_objects),
    ("JMeter's results", _load_tests.read_jmeter),
    ("Gatling's log", _load_tests.read_gatling),
    ("Slurm's sacct output", _batch_jobs.read_sacct),
    ("the Standard Workload Format", _batch_jobs.read_swf),
    ("a W3C extended log", _tables.read_w3c),
    ("an access log", web.read_access_log),
    ("a table with several kinds of row", _load_tests.read_mixed),
    ("CSV or a similar table", _tables.read_table),
)


def rows_of(head: Head, blocks: Iterator[Block], but: object = None) -> Rows:
    """The file's rows, in any format `but` the one with that reader."""
    tried = ((name, read(head, blocks)) for name, read in FORMATS if read is not but)
    name, rows = next((name, rows) for name, rows in tried if rows)
    rows.format = rows.format or name
    return rows
