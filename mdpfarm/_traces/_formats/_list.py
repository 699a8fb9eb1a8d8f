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

# A name that follows "read as", a test of a file's first lines, and a reader of its whole text.
Format = tuple[str, Callable[[Head], object], Callable[[Head, Iterator[Block]], Rows]]

# The first that recognises a file reads it, so a special case goes before its general kind.
FORMATS: tuple[Format, ...] = (
    ("a Prometheus range query", _metrics.is_prometheus, _metrics.read_prometheus),
    ("CloudWatch metrics", _metrics.is_cloudwatch, _metrics.read_cloudwatch),
    ("Datadog metrics", _metrics.is_datadog, _metrics.read_datadog),
    ("a JSON array", _json.is_json_array, _json.read_json_array),
    ("Grafana's CSV", _wide_tables.panel_frame, _wide_tables.read_grafana),
    ("a table with a column for each interval", _wide_tables.layout_of, _wide_tables.read_across),
    ("k6's output", _load_tests.is_k6, _load_tests.read_k6),
    ("an Envoy or Istio access log", web.is_envoy, web.read_envoy),
    ("a Traefik access log", web.TRAEFIK_JSON.recognises, web.TRAEFIK_JSON.rows),
    ("a Traefik access log", web.TRAEFIK_TEXT.recognises, web.TRAEFIK_TEXT.rows),
    ("a Caddy access log", web.CADDY.recognises, web.read_caddy),
    ("an HAProxy log", web.HAPROXY.recognises, web.HAPROXY.rows),
    ("a uWSGI log", web.UWSGI.recognises, web.UWSGI.rows),
    ("an ingress-nginx log", web.INGRESS_NGINX.recognises, web.INGRESS_NGINX.rows),
    ("an AWS load balancer's log", web.AWS.recognises, web.AWS.rows),
    ("JSON Lines", _json.is_json_lines, _json.read_json_lines),
    ("JMeter's results", _load_tests.is_jmeter, _load_tests.read_jmeter),
    ("Gatling's log", _load_tests.is_gatling, _load_tests.read_gatling),
    ("Slurm's sacct output", _batch_jobs.is_sacct, _batch_jobs.read_sacct),
    ("the Standard Workload Format", _batch_jobs.is_swf, _batch_jobs.read_swf),
    ("a W3C extended log", _tables.w3c_fields, _tables.read_w3c),
    ("an access log", web.is_access_log, web.read_access_log),
    ("a table with several kinds of row", _load_tests.kinds_of_row, _load_tests.read_mixed),
    ("CSV or a similar table", lambda _: True, _tables.read_table),
)


def rows_of(head: Head, blocks: Iterator[Block], but: object = None) -> Rows:
    """The file's reader, in any format `but` the one with that test."""
    name, _, read = next(one for one in FORMATS if one[1] is not but and one[1](head))
    rows = read(head, blocks)
    rows.format = rows.format or name
    return rows
