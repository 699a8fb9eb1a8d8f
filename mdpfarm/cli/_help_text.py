"""What the help says beyond each option's own line: groups, examples and the forms of values."""

from typing import NamedTuple


class Page(NamedTuple):
    """`examples` maps a purpose to a command, and `groups` a title to the names of its options."""

    examples: dict[str, str]
    groups: dict[str, str]


COMMANDS = {
    "If you run a service and have a latency target": "size plan fit generate",
    "To find and judge policies in the exact model": "solve compare evaluate frontier",
    "To simulate, run many cases, or use other tools": "simulate dispatch study export",
}
VALUES = {
    "TIME": "A time such as 500ms, 90s, 2m, 1.5h or 1d, which is turned into seconds. A bare "
    "number is left as it is, so it means seconds if you also use units or a log.",
    "RATE": "A rate such as 40/s, 600/min or 5/h, which is turned into a number per second. A "
    "bare number is left as it is.",
    "POLICY": "A policy file, or a family and its parameters, such as always-on, "
    "static:servers=58, bulk:static=58,k=3 or delayed-off:delay=2m.",
    "DIST": "A distribution of times, such as exponential, deterministic or lognormal:cv=2.",
}

SIZE_EXAMPLE = (
    "mdpfarm size --arrival-rate 40/s --service-time 500ms --setup-time 2m --target p95=2s "
    "--price 0.10"
)
_SMALL = "--servers 10 --arrival-rate 5/s --service-time 1s --setup-time 10s"
_SIZE = {"How many servers keep 95% of requests under 2 seconds, and at what cost?": SIZE_EXAMPLE}
_COMPARE = {
    "How much do simple policies lose against the best one?": f"mdpfarm compare {_SMALL} --beta 0.2"
}
FIRST_EXAMPLES = _SIZE | _COMPARE

_FARM = {
    "The farm": "servers arrival_rate service_time service_rate setup_time setup_rate farm_file"
}
_MODEL = {"A model in place of the farm": "model settings cut_offs discount_rate"}
_POWER = "idle_power busy_power setup_power sleep_power"
_COST = {"The cost": f"beta switch_cost {_POWER}"}
_RICHER = {
    "Richer farms": "slots max_starting cancel sleep_wake_rate burst_ratio burst_time calm_time",
    "Constant setups and daily load": "setup tick load_curve load_step",
}
_LOG = {
    "If the durations include waiting": "logged_servers server_column",
    "Using a part of the log": "since until where load_scale",
    "Reading the log (inferred where the file is clear)": "time_column time_unit date_order "
    "time_zone decimal service_column service_scale count_column count_kind interval skip_bad_rows",
}
_OUTPUT = {"Output": "out format force figure_format overlay json help"}

PAGES = {
    "size": Page(
        _SIZE
        | {
            "A day with four levels of load, and the files for Kubernetes:": "mdpfarm size "
            "--load-curve 2/s,8/s,12/s,5/s --load-step 6h --service-time 500ms --setup-time 2m "
            "--target p95=2s --out sized"
        },
        {
            "The load": "arrival_rate load_curve load_step",
            "The service": "service_time setup_time slots slowdown service routing proxies",
            "The goal": "target price headroom max_servers",
            "The run": "name seed",
            **_OUTPUT,
        },
    ),
    "plan": Page(
        {
            "Which autoscaler keeps 95% of a log's requests under 4 seconds at the least cost?": (
                "mdpfarm plan requests.csv --service-column service_s --servers 20 "
                "--setup-time 1m --target p95=4s --out plan"
            )
        },
        {
            "The service": "trace servers setup_time slots service_time service setup routing "
            "proxies slowdown metric_delay",
            "The goal": "target price margin current min_servers only",
            "Tuning": "tune_share trials workers seed details",
            "Names in the YAML": "name in_flight_metric arrivals_metric",
            **_LOG,
            **_OUTPUT,
        },
    ),
    "fit": Page(
        {
            "Describe a log's traffic:": "mdpfarm fit requests.csv --service-column service_s",
            "Write a farm file from it, for solve and compare:": "mdpfarm fit requests.csv "
            "--service-column service_s --servers 20 --setup-time 1m --out fitted",
        },
        {
            "The log and its farm": "trace service_time servers setup_time slots routing",
            "A load curve": "cycle load_step",
            **_LOG,
            **_OUTPUT,
        },
    ),
    "generate": Page(
        {
            "Write two hours of requests:": "mdpfarm generate --duration 2h --arrival-rate 300/min "
            "--service-time 800ms --out requests.csv"
        },
        {"The traffic": "duration arrival_rate arrivals service_time service seed", **_OUTPUT},
    ),
    "solve": Page(
        {
            "Find the best policy, and save it with its map:": f"mdpfarm solve {_SMALL} --beta 0.2 "
            "--out best",
            "The same, when every setup takes exactly as long:": f"mdpfarm solve {_SMALL} "
            "--beta 0.2 --setup deterministic",
            "A ready-made model, whose jobs give up after waiting about a minute:": "mdpfarm solve "
            "--model impatient --servers 10 --arrival-rate 5/s --setup-time 10s --beta 0.2 "
            "--set patience=1m --set penalty=30",
        },
        _FARM
        | _COST
        | _RICHER
        | _MODEL
        | {"The solver": "method max_jobs tolerance max_iterations"}
        | _OUTPUT,
    ),
    "compare": Page(
        _COMPARE
        | {
            "Rank a policy of your own with them:": f"mdpfarm compare {_SMALL} --beta 0.2 "
            "--policy delayed-off:delay=2m"
        },
        _FARM | _COST | {"The policies": "policy families wake_rate"} | _RICHER | _MODEL | _OUTPUT,
    ),
    "evaluate": Page(
        {
            "What if a server turns off after about 2 idle minutes?": f"mdpfarm evaluate {_SMALL} "
            "--policy delayed-off:delay=2m --percentiles 95"
        },
        {"The policy, and what to measure": "policy families variance percentiles check_theorems"}
        | _FARM
        | _COST
        | _RICHER
        | _MODEL
        | _OUTPUT,
    ),
    "frontier": Page(
        {
            "What is the least power that keeps the mean response time under 1.3 seconds?": (
                f"mdpfarm frontier {_SMALL} --max-response-time 1.3s"
            )
        },
        _FARM
        | {
            "The goal": "max_response_time percentile cost",
            "The search": "max_beta tolerance families wake_rate",
            "Power": _POWER,
            "Richer farms": "slots max_starting",
            "Not supported here (use solve at several betas)": " ".join(_RICHER.values()),
        }
        | _OUTPUT,
    ),
    "simulate": Page(
        {
            "Compare two policies on the same jobs, with constant setups:": (
                f"mdpfarm simulate {_SMALL} --setup deterministic --policy static:servers=7 "
                "--policy hpa:down-window=5m --jobs 1e5"
            )
        },
        {"The policies": "policy families routing proxies slowdown metric_delay"}
        | _FARM
        | {
            "The distributions of times": "arrivals service setup idle_wait",
            "The run": "jobs warm_up precision seed workers variance percentiles",
        }
        | _COST
        | _RICHER
        | _MODEL
        | _OUTPUT,
    ),
    "dispatch": Page(
        {
            "Send each job to the shorter of two queues, one of which has a setup delay:": (
                "mdpfarm dispatch --load 0.5 --setup-delays 0,2s --discipline fcfs --dispatcher jsq"
            )
        },
        {
            "The jobs": "arrival_rate load service",
            "The servers": "setup_delays discipline servers speeds running_costs switch_off "
            "setup_shape",
            "The dispatcher": "dispatcher base power_weight",
            "The run": "jobs precision seed variance percentiles",
            **_OUTPUT,
        },
    ),
    "study": Page(
        {
            "Run the example that comes with the source:": "mdpfarm study studies/example.toml "
            "--out results"
        },
        {"The study": "file workers scheduler fresh", **_OUTPUT},
    ),
    "export": Page(
        {
            "Write a small farm's model for Storm:": f"mdpfarm export {_SMALL} --max-jobs 50 "
            "--out farm.drn"
        },
        _FARM | {"The cut-off": "max_jobs"} | _COST | _RICHER | _MODEL | _OUTPUT,
    ),
}
